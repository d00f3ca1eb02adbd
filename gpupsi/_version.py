"""The versions of the package, the event stream and the stored formats."""

__version__ = "1.2.0"

# Changes whenever the same (model, seed, index) would give another sample: the generator, the
# counter layout, the thresholds, or the order of the lowered events.
STREAM_VERSION = 1

# Of stored samples and checkpoints. A new version needs a migration from every older one.
# _analysis/compatibility.py says which one a result gets.
FORMAT_VERSION = 3

__version__ = "1.1.0"

# Changes whenever the same (model, seed, index) would give another sample: the generator, the
# counter layout, the thresholds, or the order of the lowered events.
STREAM_VERSION = 1

# Of stored samples and checkpoints. A new version needs a migration from every older one.
# Format 2 is format 1 with the models, columns and methods that release 1.0.0 does not know.
FORMAT_VERSION = 2

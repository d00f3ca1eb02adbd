"""What each release promised: its public surface, its model keys and its seeded samples.

`python -m tests.compatibility FILE` records the gpupsi that Python finds. A recording is written once,
from the release itself. Only a corrected wrong result may change it.
"""

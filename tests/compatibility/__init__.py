"""What each release promised: its public surface and its seeded output.

`python -m tests.compatibility.record FILE` records the gpupsi that Python finds. A recording is written once,
from the release itself. Only a corrected wrong result may change it.
"""

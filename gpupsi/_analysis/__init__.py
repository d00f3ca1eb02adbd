"""Facts about a network, found without sampling it. `facts.py` holds them, and is the way in."""

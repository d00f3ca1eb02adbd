"""A module for each kind of event. `lowering.py` calls them, in the order that the stream fixes."""

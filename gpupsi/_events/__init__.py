"""Guarded events: the one definition of what a network does, and the stream that draws them."""

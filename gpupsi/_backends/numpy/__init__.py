"""The `numpy` backend: the reference that the others must match."""

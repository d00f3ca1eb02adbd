"""Matrices, as people save them."""

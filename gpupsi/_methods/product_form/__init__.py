"""Exact means of a network of product form, with no state space."""

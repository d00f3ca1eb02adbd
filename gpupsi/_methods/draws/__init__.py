"""Exact samples themselves, and the paths of single runs."""

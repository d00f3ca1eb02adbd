"""Benchmarks, and reproductions of the papers. Run them with `python -m experiments`."""

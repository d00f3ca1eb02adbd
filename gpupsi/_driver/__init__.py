"""Coupling from the past, the same for every backend: horizons, rounds and splitting."""

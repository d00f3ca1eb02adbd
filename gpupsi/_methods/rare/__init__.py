"""Rare events, by a weighted ensemble."""

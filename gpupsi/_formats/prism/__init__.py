"""Continuous-time models in the PRISM language, with their steady-state properties."""

"""Questions about time: means at given times, first passages, and other properties of paths."""

"""Studies of coupling times, and of the meeting times of pairs."""

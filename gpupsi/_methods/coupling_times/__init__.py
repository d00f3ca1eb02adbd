"""How long coupling takes."""

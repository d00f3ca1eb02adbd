"""What one customer sees: its wait, its sojourn and whether it is served, as means over customers."""

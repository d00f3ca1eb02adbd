"""What the user gets back: result objects, their intervals, their plots and their files."""

"""The jump loop (Gillespie 1977). Each routine is written once, and every backend runs it to the same
bits."""

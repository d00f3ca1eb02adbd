"""Plain runs from the start, which measure what cannot be proved: stability, warm-up and tails."""

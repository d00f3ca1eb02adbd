"""The steady state of a small model, by linear algebra."""

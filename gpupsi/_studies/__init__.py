"""The public calls: each builds a job, runs it, and returns a result."""

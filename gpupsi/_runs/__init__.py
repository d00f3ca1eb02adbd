"""A job is a set of index ranges. Threads, GPUs, clusters and checkpoints all rest on that."""

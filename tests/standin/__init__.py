"""A stand-in for CuPy that runs the real CUDA source on the host."""

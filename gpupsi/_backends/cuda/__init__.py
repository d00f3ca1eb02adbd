"""The `cuda` backend. CuPy is imported only once a driver has been found."""

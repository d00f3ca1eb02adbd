"""The `cpu` backend, and the kernels that run on the host whatever the backend."""

"""Where boxes are advanced: NumPy, compiled CPU kernels, or CUDA. No backend knows a kind of event."""

"""What the rig cannot do: every kernel under the sanitizers. For that, CUDA source is built for the host."""

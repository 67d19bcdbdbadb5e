"""CUDA C kernels and their CuPy launcher. Nothing here imports CuPy until it is asked to."""

"""The CUDA back end: programs become Triton kernels, with one series to a thread."""

"""The CUDA back end: programs become CUDA C with a thread for each lane, which NVRTC compiles and the driver runs."""

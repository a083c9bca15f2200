"""The ways in which a GPU's kernel can't be had."""


class NoKernelError(Exception):
    """The GPU can't run this kernel, or must not be trusted with it. Its memory is sound, so the CPU can step in."""


class NoRoomError(NoKernelError):
    """The GPU lacks the memory just now, which says nothing against the kernel."""


class GpuLostError(RuntimeError, OSError):
    """The GPU has failed, and what it held is gone. As with PyTorch's CUDA errors, only a new process can use it."""

"""Loads and launches kernels through CUDA's driver API, in the context and on the stream that PyTorch uses."""

import contextlib
import functools
import weakref
from array import array
from collections.abc import Iterator, Sequence
from ctypes import POINTER, addressof, byref, c_char_p, c_int, c_size_t, c_uint, c_void_p
from typing import Any, NamedTuple

import torch

from torchvol.engine.cuda import libraries, nvrtc
from torchvol.engine.cuda.libraries import GpuLostError, NoKernelError, NoRoomError
from torchvol.errors import argument

# The arguments of each function, as cuda.h declares them. Each returns 0 or the number of an error.
SIGNATURES: dict[str, list[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, POINTER(c_char_p)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDeviceGetAttribute": [POINTER(c_int), c_int, c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [POINTER(c_void_p)],
    "cuCtxSynchronize": [],
    "cuModuleLoadData": [POINTER(c_void_p), c_char_p],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuModuleUnload": [c_void_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)],
}
# The numbers of CU_DEVICE_ATTRIBUTE_*.
_CLOCK_RATE = 13
_MULTIPROCESSOR_COUNT = 16
_KERNEL_EXEC_TIMEOUT = 17
_COMPUTE_CAPABILITY_MAJOR = 75
_COMPUTE_CAPABILITY_MINOR = 76
_SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO = 87
# The keys of a launch's `extra` list, CU_LAUNCH_PARAM_*.
_END = 0
_BUFFER_POINTER = 1
_BUFFER_SIZE = 2

# After these errors the context can't be used again, even to copy from it. Names are without CUDA_ERROR_.
_FATAL = {
    "ASSERT",
    "CONTAINED",
    "CONTEXT_IS_DESTROYED",
    "DEINITIALIZED",
    "ECC_UNCORRECTABLE",
    "EXTERNAL_DEVICE",
    "HARDWARE_STACK_ERROR",
    "ILLEGAL_ADDRESS",
    "ILLEGAL_INSTRUCTION",
    "INVALID_ADDRESS_SPACE",
    "INVALID_PC",
    "LAUNCH_FAILED",
    "LAUNCH_TIMEOUT",
    "MISALIGNED_ADDRESS",
    "MPS_CLIENT_TERMINATED",
    "NVLINK_UNCORRECTABLE",
    "TENSOR_MEMORY_LEAK",
}
_MENDED_BY_A_NEWER_DRIVER = {"INVALID_IMAGE", "NO_BINARY_FOR_GPU", "UNSUPPORTED_PTX_VERSION"}


class Hardware(NamedTuple):
    """What a GPU's speed depends on.

    Attributes:
        multiprocessors: How many it has. Each runs warps of 32 threads.
        hertz: Its clock rate.
        double_slowdown: How many float32 operations it does in the time of one in float64.
        has_watchdog: Whether the system ends a long launch, as Windows does, and Linux on a GPU with a display.
    """

    multiprocessors: int
    hertz: float
    double_slowdown: int
    has_watchdog: bool


def gpu_at(device: torch.device) -> "Gpu":
    """The GPU that PyTorch calls so. Raises NoKernelError if no kernel can run on it."""
    gpu = _gpu_or_reason(device)
    if isinstance(gpu, str):
        raise NoKernelError(gpu)
    return gpu


@functools.cache
def _gpu_or_reason(device: torch.device) -> "Gpu | str":
    """A reason is kept too, so that the libraries are not looked for again at every launch."""
    try:
        return Gpu(device)
    except NoRoomError:
        raise
    except NoKernelError as error:
        return str(error)


class Gpu:
    """One device, in its primary context, which is the one that PyTorch's tensors live in."""

    def __init__(self, device: torch.device) -> None:
        if torch.version.hip or torch.version.cuda is None:
            raise NoKernelError("its kernels are for NVIDIA's GPUs, and this build of PyTorch is for another kind")
        self.device = device
        self._functions = libraries.declared(libraries.load_driver(), SIGNATURES, "NVIDIA's driver")
        self._call("cuInit", 0)
        self._handle = c_int()
        self._call("cuDeviceGet", byref(self._handle), device.index)
        self._compiler = nvrtc.compiler_for(torch.version.cuda)
        capability = 10 * self._attribute(_COMPUTE_CAPABILITY_MAJOR) + self._attribute(_COMPUTE_CAPABILITY_MINOR)
        self._architecture = self._compiler.architecture_for(capability)
        self.hardware = Hardware(
            multiprocessors=self._attribute(_MULTIPROCESSOR_COUNT),
            hertz=1000.0 * self._attribute(_CLOCK_RATE),
            double_slowdown=self._attribute(_SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO),
            has_watchdog=bool(self._attribute(_KERNEL_EXEC_TIMEOUT)),
        )
        self._context = c_void_p()
        self._call("cuDevicePrimaryCtxRetain", byref(self._context), self._handle)

    def load(self, source: str, options: Sequence[str], name: str) -> c_void_p:
        """Compile the source, and give the handle of its function so named. The code stays until that is dropped."""
        cubin = self._compiler.cubin(source, options, self._architecture)
        module = c_void_p()
        function = c_void_p()
        with self._current():
            self._call("cuModuleLoadData", byref(module), cubin)
            # At exit the driver may be gone already.
            weakref.finalize(function, self._unload, module).atexit = False
            self._call("cuModuleGetFunction", byref(function), module, name.encode())
        return function

    def launch(self, function: c_void_p, blocks: int, threads: int, arguments: array) -> None:
        """Queue a kernel after PyTorch's work so far. It has `threads` in each block, and 64-bit `arguments`."""
        address, count = arguments.buffer_info()
        size = c_size_t(count * arguments.itemsize)
        extra = (c_void_p * 5)(_BUFFER_POINTER, address, _BUFFER_SIZE, addressof(size), _END)
        stream = torch.cuda.current_stream(self.device).cuda_stream
        with self._current():
            self._call("cuLaunchKernel", function, blocks, 1, 1, threads, 1, 1, 0, stream, None, extra)

    def synchronize(self) -> None:
        """Wait for all of the GPU's work, and raise any error that it met."""
        with self._current():
            self._call("cuCtxSynchronize")

    def _unload(self, module: c_void_p) -> None:
        with contextlib.suppress(NoKernelError, GpuLostError), self._current():
            # Its last launch may still be running.
            self.synchronize()
            self._call("cuModuleUnload", module)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """A new thread has no context, and another may have that of another GPU. It gets its own back afterwards."""
        self._call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            self._call("cuCtxPopCurrent_v2", byref(c_void_p()))

    def _attribute(self, number: int) -> int:
        value = c_int()
        self._call("cuDeviceGetAttribute", byref(value), number, self._handle)
        return value.value

    def _call(self, name: str, *arguments: Any) -> None:
        function = self._functions[name]
        if not (code := function(*arguments)):
            return
        if self._error_name(code) == "OUT_OF_MEMORY":
            # PyTorch keeps the memory of tensors that are gone, where the driver can't use it.
            torch.cuda.empty_cache()
            if not (code := function(*arguments)):
                return
        error = self._error_name(code)
        what = f"{name} gave CUDA_ERROR_{error}"
        if error in _FATAL:
            raise GpuLostError(
                f"{self.device} has failed, and this process can't use it again ({what}). Run the job in a new "
                f"process, or with {argument('device', 'cpu')}. A backtest that was saving its work goes on "
                "where it stopped"
            )
        if error == "OUT_OF_MEMORY":
            raise NoRoomError(f"its memory is full ({what})")
        advice = ". A newer driver may mend that" if error in _MENDED_BY_A_NEWER_DRIVER else ""
        raise NoKernelError(f"NVIDIA's driver refused ({what}){advice}")

    def _error_name(self, code: int) -> str:
        name = c_char_p()
        self._functions["cuGetErrorName"](code, byref(name))
        return str(code) if name.value is None else name.value.decode().removeprefix("CUDA_ERROR_")

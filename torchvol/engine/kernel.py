"""A program, callable on whichever device its tensors are on."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchvol.engine.cpu.kernel import CpuKernel
from torchvol.engine.cuda.kernel import CudaKernel
from torchvol.engine.graph import LoweringError
from torchvol.engine.program import Program
from torchvol.engine.windows import Windows

# The small case on which a GPU kernel must match eager PyTorch before it is used.
CHECK_LANES, CHECK_STEPS = 2, 6


def uses_triton(device: torch.device) -> bool:
    return device.type == "cuda"


class Kernel:
    def __init__(self, program: Program) -> None:
        self.program = program
        self._faults: dict[torch.device, str | None] = {}

    @functools.cached_property
    def _cpu(self) -> CpuKernel:
        return CpuKernel(self.program)

    @functools.cached_property
    def _cuda(self) -> CudaKernel:
        return CudaKernel(self.program)

    def __call__(
        self, inputs: Sequence[Tensor], streams: Sequence[Tensor] = (), windows: Windows | None = None
    ) -> list[Tensor]:
        """The program's results (B, ...), then its outputs (steps, B, ...). The windows lie inside the streams."""
        first = inputs[0] if windows is None else windows.length
        lanes, device = first.shape[0], first.device
        for tensor, shape in zip(inputs, self.program.inputs, strict=True):
            if tensor.shape != (lanes, *shape) or tensor.dtype != torch.float64 or tensor.device != device:
                given = f"{tensor.dtype} {tuple(tensor.shape)} on {tensor.device}"
                raise ValueError(f"a kernel expected float64 {(lanes, *shape)} on {device}, not {given}")
        if any(stream.device != device for stream in streams):
            raise ValueError(f"a kernel on {device} was given data on another device")
        run = self._cuda if uses_triton(device) else self._cpu
        return run(
            [tensor.contiguous() for tensor in inputs], [s if s.ndim <= 3 else s.flatten(2) for s in streams], windows
        )

    def vouch(self, device: torch.device, small_case: Callable[[bool], Sequence[Tensor]]) -> None:
        """On first use on a GPU, raise LoweringError unless `small_case(compiled)` is the same both ways."""
        if not uses_triton(device):
            return
        if device not in self._faults:
            expected = small_case(False)
            try:
                pairs = list(zip(small_case(True), expected, strict=True))
                agree = all(_agrees(found.detach(), wanted.detach().double()) for found, wanted in pairs)
                self._faults[device] = None if agree else "its GPU kernel disagrees with eager PyTorch"
            except ImportError:
                self._faults[device] = "Triton is not installed"
            except Exception as error:  # Triton and the driver raise errors of many types.
                self._faults[device] = f"its GPU kernel could not be built ({type(error).__name__}: {str(error)[:200]})"
        if fault := self._faults[device]:
            raise LoweringError(fault)


def _agrees(found: Tensor, wanted: Tensor) -> bool:
    """Where eager gives NaN or infinity, a kernel that folded a zero away may rightly differ."""
    finite = wanted.isfinite()
    found, wanted = found[finite], wanted[finite]
    return not len(wanted) or torch.allclose(found, wanted, rtol=1e-7, atol=1e-9 * (1 + float(wanted.abs().median())))

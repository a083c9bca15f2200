"""A program, callable on whichever device its tensors are on."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchvol.engine import first_use
from torchvol.engine.cpu.kernel import CpuKernel
from torchvol.engine.cuda.kernel import CudaKernel
from torchvol.engine.graph import LoweringError
from torchvol.engine.program import Program
from torchvol.engine.windows import Windows


def uses_triton(device: torch.device) -> bool:
    return device.type == "cuda"


class Kernel:
    def __init__(self, program: Program) -> None:
        self.program = program
        self._faults: dict[tuple[torch.device, bool], str | None] = {}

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
        # Kernels read raw memory, where a lazily negated view still has the old sign.
        streams = [(stream if stream.ndim <= 3 else stream.flatten(2)).resolve_neg() for stream in streams]
        return run([tensor.contiguous().resolve_neg() for tensor in inputs], streams, windows)

    def vouch(self, inputs: Sequence[Tensor], windows: Windows | None, run: first_use.Run) -> None:
        """On first use on a GPU, raise LoweringError unless a small case of these (B, ...) inputs matches eager."""
        device = inputs[0].device if windows is None else windows.length.device
        if not uses_triton(device) or (windows is not None and not windows.steps) or not all(map(len, inputs)):
            return
        # A case on one column can't show that a kernel finds the others.
        case = device, windows is not None and windows.columns_reached > 1
        if case not in self._faults:
            self._faults[case] = first_use.find_fault(inputs, windows, run)
        if fault := self._faults[case]:
            raise LoweringError(fault)

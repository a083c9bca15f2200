"""Programs, callable on whichever device their tensors are on."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvol.engine import first_use
from torchvol.engine.cpu.kernel import CpuKernel, launch
from torchvol.engine.cuda.kernel import CudaKernel
from torchvol.engine.graph import LoweringError
from torchvol.engine.program import Arguments, Program
from torchvol.engine.windows import Windows


def uses_triton(device: torch.device) -> bool:
    return device.type == "cuda"


class _Checked:
    def __init__(self) -> None:
        self._faults: dict[tuple[torch.device, bool], str | None] = {}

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


class Kernel(_Checked):
    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program = program
        self._results, self._outputs = ([nodes.shape for nodes in part] for part in (program.results, program.outputs))

    @functools.cached_property
    def cpu(self) -> CpuKernel:
        return CpuKernel(self.program)

    @functools.cached_property
    def _cuda(self) -> CudaKernel:
        return CudaKernel([self.program])

    def __call__(
        self, inputs: Sequence[Tensor], streams: Sequence[Tensor] = (), windows: Windows | None = None
    ) -> list[Tensor]:
        """The program's results (B, ...), then its outputs (steps, B, ...). The windows lie inside the streams."""
        first = inputs[0] if windows is None else windows.length
        given, lanes = self.bind(inputs, streams, windows), first.shape[0]
        if uses_triton(first.device):
            self._cuda([given], lanes, windows)
        else:
            launch([self.cpu], [given], lanes, windows, None)
        return list(given.results)

    def bind(
        self, inputs: Sequence[Tensor], streams: Sequence[Tensor], windows: Windows | None, into: Sequence[Tensor] = ()
    ) -> Arguments:
        """Check the arguments, and make room for the results unless they go `into` plain arrays.

        An input that is a plain array is not copied.
        """
        program, first = self.program, inputs[0] if windows is None else windows.length
        lanes, device = first.shape[0], first.device
        for tensor, shape in zip(inputs, program.inputs, strict=True):
            if tensor.shape != (lanes, *shape) or tensor.dtype is not torch.float64 or tensor.device != device:
                given = f"{tensor.dtype} {tuple(tensor.shape)} on {tensor.device}"
                raise ValueError(f"a kernel expected float64 {(lanes, *shape)} on {device}, not {given}")
        for stream in streams:
            if stream.device != device:
                raise ValueError(f"a kernel on {device} was given data on another device")
        if not into:
            empty = (
                _empty_on_cpu if first.is_cpu else functools.partial(torch.empty, dtype=torch.float64, device=device)
            )
            into = [empty((lanes, *shape)) for shape in self._results]
            for shape in self._outputs:
                output = empty((windows.steps if windows else 0, lanes, *shape))
                into.append(output.zero_() if program.ragged else output)
        # Kernels read raw memory, where a lazily negated view still has the old sign.
        streams = [(stream if stream.ndim <= 3 else stream.flatten(2)).resolve_neg() for stream in streams]
        inputs = [x if x.is_contiguous() and not x.is_neg() else x.contiguous().resolve_neg() for x in inputs]
        return Arguments(inputs, streams, into)


class Cycle(_Checked):
    """Kernels that each lane runs in turn, over and over, in one call. They pass values on by sharing tensors."""

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__()
        self.kernels = kernels

    @functools.cached_property
    def _cuda(self) -> CudaKernel:
        return CudaKernel([kernel.program for kernel in self.kernels])

    def __call__(self, given: Sequence[Arguments], windows: Windows, going: Tensor) -> None:
        """A lane goes round for as long as its element of `going`, a (B,) result of the last kernel, is positive."""
        if uses_triton(going.device):
            self._cuda(given, len(going), windows, going)
        else:
            launch([kernel.cpu for kernel in self.kernels], given, len(going), windows, going)


def _empty_on_cpu(shape: tuple[int, ...]) -> Tensor:
    """By way of NumPy, which takes a third of the time."""
    return torch.from_numpy(np.empty(shape))

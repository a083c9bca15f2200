"""Programs, callable on whichever device their tensors are on."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvol.engine import first_use
from torchvol.engine.cpu import jit
from torchvol.engine.cpu.kernel import CpuKernel, launch
from torchvol.engine.cuda.kernel import CudaKernel
from torchvol.engine.graph import LoweringError
from torchvol.engine.program import Arguments, Precision, Program
from torchvol.engine.windows import Windows


def uses_triton(device: torch.device) -> bool:
    return device.type == "cuda"


class Kernel:
    def __init__(self, program: Program) -> None:
        # A GPU's kernel needs this too, since it is first checked against the CPU's.
        if not jit.is_allowed():
            raise LoweringError("this system's security policy does not let a program run code that it generates")
        self.program = program
        self._results = [nodes.shape for nodes in program.results]
        self._outputs = [nodes.shape for nodes in program.outputs]
        self._stream_type = torch.float64 if program.precision is Precision.DOUBLE else torch.float32

    @functools.cached_property
    def cpu(self) -> CpuKernel:
        return CpuKernel(self.program)

    @functools.cached_property
    def cuda(self) -> CudaKernel:
        return CudaKernel.of([self.program])

    @functools.cached_property
    def in_float32(self) -> "Kernel":
        """The same with its loops over the data in float32, or all of it if it has none. It takes float32 streams."""
        precision = Precision.MIXED if self.program.data_sweeps else Precision.SINGLE
        return Kernel(dataclasses.replace(self.program, precision=precision))

    def __call__(
        self, inputs: Sequence[Tensor], streams: Sequence[Tensor] = (), windows: Windows | None = None
    ) -> list[Tensor]:
        """The program's results (B, ...), then its outputs (steps, B, ...). The windows lie inside the streams."""
        device = (inputs[0] if inputs or windows is None else windows.length).device
        return self._run(inputs, streams, windows, uses_triton(device))

    def _run(
        self, inputs: Sequence[Tensor], streams: Sequence[Tensor], windows: Windows | None, on_gpu: bool
    ) -> list[Tensor]:
        given = self.bind(inputs, streams, windows)
        lanes = (inputs[0] if inputs or windows is None else windows.length).shape[0]
        if on_gpu:
            self.cuda([given], lanes, windows)
        else:
            launch([self.cpu], [given], lanes, windows, None)
        return list(given.results)

    def check_on_first_use(
        self, inputs: Sequence[Tensor], streams: Sequence[Tensor] = (), windows: Windows | None = None
    ) -> None:
        """On a GPU, raise LoweringError unless a small case of these arguments gives what the CPU gives.

        Inputs and streams that are not known yet, as cotangents aren't, may be left off the end.
        """
        if uses_triton((inputs[0] if windows is None else windows.length).device):
            check_once(self.cuda, first_use.Case(inputs, streams, windows), self._run)

    def bind(
        self, inputs: Sequence[Tensor], streams: Sequence[Tensor], windows: Windows | None, into: Sequence[Tensor] = ()
    ) -> Arguments:
        """Check the arguments, and make room for the results unless they go `into` arrays with contiguous rows.

        An input whose rows are contiguous is not copied, even if they lie apart or are all one row.
        """
        program = self.program
        first = inputs[0] if inputs or windows is None else windows.length
        lanes = first.shape[0]
        device = first.device
        members = lanes if windows is None else len(windows)
        if members != lanes and not program.grouped:
            raise ValueError(f"a kernel was given {lanes} lanes and {members} windows")
        for number, shape in enumerate(program.inputs):
            tensor = inputs[number]
            wanted = (members if number else lanes, *shape)
            if tensor.shape != wanted or tensor.dtype is not torch.float64 or tensor.device != device:
                given = f"{tensor.dtype} {tuple(tensor.shape)} on {tensor.device}"
                raise ValueError(f"a kernel expected float64 {wanted} on {device}, not {given}")
        if len(inputs) != len(program.inputs) + program.grouped or len(streams) != len(program.windowed):
            raise ValueError("a kernel was given the wrong number of arguments")
        for stream in streams:
            if stream.device != device or stream.dtype is not self._stream_type:
                raise ValueError(f"a kernel for {self._stream_type} on {device} was given other data")
        if not into:
            into = [empty((lanes, *shape), device) for shape in self._results]
            for shape in self._outputs:
                output = empty((windows.steps if windows else 0, lanes, *shape), device)
                into.append(output.zero_() if program.ragged else output)
        # Kernels read raw memory, where a lazily negated view still has the old sign.
        streams = [(stream if stream.ndim <= 3 else stream.flatten(2)).resolve_neg() for stream in streams]
        return Arguments(list(map(_with_contiguous_rows, inputs)), streams, into)


def check_once(kernel: CudaKernel, case: first_use.Case, run: first_use.Run) -> None:
    """Raise LoweringError if the kernel fails the first-use check, now or when that was made."""
    if case.is_empty:
        return
    if case.kind not in kernel.faults:
        kernel.faults[case.kind] = first_use.find_fault(kernel.programs, case, run)
    if fault := kernel.faults[case.kind]:
        raise LoweringError(fault)


def empty(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Of float64. On the CPU it comes by way of NumPy, which takes a third of the time."""
    if device.type == "cpu":
        return torch.from_numpy(np.empty(shape))
    return torch.empty(shape, dtype=torch.float64, device=device)


def _with_contiguous_rows(tensor: Tensor) -> Tensor:
    if (tensor.ndim == 1 or tensor.is_contiguous() or _has_contiguous_rows(tensor)) and not tensor.is_neg():
        return tensor
    return tensor.contiguous().resolve_neg()


def _has_contiguous_rows(tensor: Tensor) -> bool:
    return tensor.stride(1) == 1 if tensor.ndim == 2 else tensor[0].is_contiguous()

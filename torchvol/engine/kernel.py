"""Programs, callable on whichever device their tensors are on. Where a GPU can't run one, the CPU steps in."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchvol.engine import first_use
from torchvol.engine.backend import CPU, NotCompiledError
from torchvol.engine.cpu import jit
from torchvol.engine.cpu.kernel import CpuKernel, launch
from torchvol.engine.cuda.kernel import CudaKernel
from torchvol.engine.cuda.libraries import NoKernelError
from torchvol.engine.graph import LoweringError
from torchvol.engine.program import Arguments, Precision, Program
from torchvol.engine.windows import Batch
from torchvol.errors import EagerFallbackWarning, warn_once_a_call

# Whether the CPU has stepped in since the last forward kernel began. The backward passes then don't warn again.
_has_fallen_back = threading.Event()


class Kernel:
    """`gpu_program` computes the same as `program`, in a way that suits a GPU better."""

    def __init__(self, program: Program, gpu_program: Program | None = None) -> None:
        # A GPU's kernel needs this too, since it is first checked against the CPU's.
        if not jit.is_allowed():
            raise LoweringError("this system's security policy does not let a program run code that it generates")
        self.program = program
        self.gpu_program = gpu_program or program
        self._in_float64: Kernel | None = None
        self._results = [nodes.shape for nodes in program.results]
        self._outputs = [nodes.shape for nodes in program.outputs]
        self._stream_type = torch.float64 if program.precision is Precision.DOUBLE else torch.float32

    @functools.cached_property
    def cpu(self) -> CpuKernel:
        return CpuKernel(self.program)

    @functools.cached_property
    def cuda(self) -> CudaKernel:
        return CudaKernel.of([self.gpu_program])

    @functools.cached_property
    def in_float32(self) -> "Kernel":
        """The same with its loops over the data in float32, or all of it if it has none. It takes float32 streams."""
        precision = Precision.MIXED if self.program.data_sweeps else Precision.SINGLE
        kernel = Kernel(*(dataclasses.replace(it, precision=precision) for it in (self.program, self.gpu_program)))
        kernel._in_float64 = self
        return kernel

    def __call__(self, batch: Batch, backend: str) -> list[Tensor]:
        """The program's results (B, ...), then its outputs (steps, B, ...). The windows lie inside the streams."""
        if batch.device.type == "cpu":
            return self.run(batch)
        return on_gpu_or_cpu(self.cuda, self.run, self._compare, batch, backend)

    def run(self, batch: Batch, *, cut_up: bool = False) -> list[Tensor]:
        """The same on the batch's own device, with no check and no fallback. `CudaKernel` explains `cut_up`."""
        given = self.bind(batch)
        if batch.device.type == "cpu":
            launch([self.cpu], [given], batch.lanes, batch.windows, None)
        else:
            self.cuda([given], batch.lanes, batch.windows, None, 1, cut_up)
        return list(given.results)

    def second_opinion(self, batch: Batch) -> list[Tensor]:
        """On the CPU, the results with other rounding errors: in float64 for a float32 kernel, or of nudged data."""
        if self._in_float64 is None:
            return self.run(first_use.nudged(batch))
        return self._in_float64.run(batch._replace(streams=[stream.double() for stream in batch.streams]))

    def _compare(self, on_gpu: Batch, on_cpu: Batch) -> Iterator[first_use.Comparison]:
        results = self.run(on_gpu, cut_up=True), self.run(on_cpu), self.second_opinion(on_cpu)
        for tables in zip(*(first_use.by_lane(result, self.program) for result in results), strict=True):
            yield first_use.Comparison("a few rows of the data", *tables)

    def bind(self, batch: Batch, into: Sequence[Tensor] = ()) -> Arguments:
        """Check the arguments, and make room for the results unless they go `into` arrays with contiguous rows.

        An input whose rows are contiguous is not copied, even if they lie apart or are all one row.
        """
        program = self.program
        inputs, streams, windows = batch
        lanes = batch.lanes
        device = batch.device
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


def on_gpu_or_cpu(
    kernel: CudaKernel, run: Callable[[Batch], list[Tensor]], compare: first_use.Compare, batch: Batch, backend: str
) -> list[Tensor]:
    """`run(batch)` for a batch on a GPU: there if its kernel can be had and trusted, and else on a copy on the host."""
    device = batch.device
    # A GPU's backward passes run on a thread of PyTorch's, where the user's call is not known.
    is_backward = torch._C._current_graph_task_id() >= 0
    if not is_backward:
        _has_fallen_back.clear()
    if batch.lanes:
        try:
            first_use.check_once(kernel, batch, compare)
            return run(batch)
        except NoKernelError as error:
            if backend == "compiled":
                raise NotCompiledError(
                    f"backend='compiled' was asked for, but {device} can't be used: {error}"
                ) from error
            if not (is_backward and _has_fallen_back.is_set()):
                message = f"the CPU does work that was meant for {device}, because {error}"
                warn_once_a_call(message, EagerFallbackWarning)
            _has_fallen_back.set()
    return [result.to(device) for result in run(batch.to(CPU))]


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

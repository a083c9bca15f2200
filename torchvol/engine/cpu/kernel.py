"""A compiled program that can be called with tensors, on as many threads as PyTorch uses."""

import ctypes
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.cpu import emit, jit
from torchvol.engine.cpu.threads import run_on_threads
from torchvol.engine.program import Program
from torchvol.engine.windows import Windows

# Two AVX2 registers to a value hide a short recursion's latency. A long one would only spill them.
_WIDE, _NARROW, _TOO_MANY_TO_BE_WIDE = 8, 4, 200
# Node evaluations below which waking a second thread costs more than it saves.
_WORK_FOR_A_THREAD = 100_000


class CpuKernel:
    def __init__(self, program: Program) -> None:
        self.program = program
        in_loops = sum(node.varying for node in program.graph.nodes)
        self._width = _WIDE if 0 < in_loops < _TOO_MANY_TO_BE_WIDE else _NARROW
        self._outputs, self._staged = program.outputs, emit.staged_count(program)
        self._taped = sum(len(sweep.saves) for sweep in program.sweeps)

    @functools.cached_property
    def _code(self) -> jit.MachineCode:
        # Freeing one large block raises glibc's thresholds, so that the outputs of each call reuse the
        # last call's pages and don't fault in new ones.
        np.empty(30 << 20, np.uint8)
        return jit.load_kernel(emit.emit_module(self.program, self._width))

    def __call__(self, inputs: Sequence[Tensor], streams: Sequence[Tensor], windows: Windows | None) -> list[Tensor]:
        program, width = self.program, self._width
        lanes, steps = (inputs[0].shape[0], 0) if windows is None else (len(windows), windows.steps)
        results = [_empty(lanes, *nodes.shape) for nodes in program.results]
        outputs = [_empty(steps, lanes, *nodes.shape) for nodes in self._outputs]
        for output in outputs if program.ragged else ():
            output.zero_()

        work = lanes * max(steps, 1) * len(program.graph.nodes)
        threads = max(1, min(torch.get_num_threads(), -(-lanes // width), work // _WORK_FOR_A_THREAD))
        scratch = _empty(threads, width * (self._staged + steps * self._taped + 1))
        bounds = [] if windows is None else [w.contiguous() for w in (windows.column, windows.start, windows.length)]
        words = [0, 0, lanes, scratch.data_ptr() + -scratch.data_ptr() % (8 * width), scratch.shape[1] - width]
        words += [bound.data_ptr() for bound in bounds] or [0, 0, 0]
        words += [tensor.data_ptr() for tensor in inputs]
        words += [word for stream in streams for word in (stream.data_ptr(), *stream.stride(), 0)[:4]]
        words += [tensor.data_ptr() for tensor in (*results, *outputs)]
        run_on_threads(self._code.address, (ctypes.c_int64 * len(words))(*words), threads)
        return results + outputs


def _empty(*shape: int) -> Tensor:
    """By way of NumPy, which takes a third of the time."""
    return torch.from_numpy(np.empty(shape))

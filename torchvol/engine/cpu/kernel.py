"""Compiled programs that can be called with tensors, on as many threads as PyTorch uses."""

from array import array
from collections.abc import Sequence

import torch
from torch import Tensor

from torchvol.engine.cpu import emit, jit
from torchvol.engine.cpu.driver import Stage, drive
from torchvol.engine.program import Arguments, Program
from torchvol.engine.windows import Windows

# Two AVX2 registers to a value hide the wait for a slow operation. Without one, they only crowd the others out.
_WIDE, _NARROW, _TOO_MANY_TO_BE_WIDE = 8, 4, 600
_SLOW = {"exp", "log", "sqrt", "reciprocal"}
# Node evaluations of one lane, beyond which a few lanes get a kernel that repeats fewer of them.
_WORTH_A_NARROW_TWIN = 150_000
_address = Tensor.data_ptr


class CpuKernel:
    def __init__(self, program: Program) -> None:
        self.program = program
        self._in_loops = sum(node.varying for sweep in program.sweeps for node in sweep.needs())
        self._staged, self._taped = emit.staged_count(program), sum(len(sweep.saves) for sweep in program.sweeps)
        waits = any(node.varying and node.op in _SLOW for sweep in program.sweeps[:1] for node in sweep.needs())
        self._width = _WIDE if waits and self._in_loops < _TOO_MANY_TO_BE_WIDE else _NARROW
        self._code: dict[int, jit.MachineCode] = {}

    def stage(self, given: Arguments, lanes: int, windows: Windows | None) -> Stage:
        steps, bounds = (0, (0, 0, 0)) if windows is None else (windows.steps, map(_address, windows.contiguous))
        words = array("q", [lanes, *bounds, *map(_address, given.inputs)])
        for stream in given.streams:
            words.extend((stream.data_ptr(), *stream.stride(), 0)[:4])
        words.extend(map(_address, given.results))
        work = len(self.program.graph.nodes) + steps * self._in_loops
        is_uneven = 0 < lanes % _WIDE <= _NARROW and lanes < 3 * _WIDE
        width = _NARROW if is_uneven and work > _WORTH_A_NARROW_TWIN else self._width
        if width not in self._code:
            self._code[width] = jit.load_kernel(emit.emit_module(self.program, width))
        return Stage(self._code[width].address, words, width, width * (self._staged + steps * self._taped), work)


def launch(
    kernels: Sequence[CpuKernel], given: Sequence[Arguments], lanes: int, windows: Windows | None, going: Tensor | None
) -> None:
    stages = [kernel.stage(arguments, lanes, windows) for kernel, arguments in zip(kernels, given, strict=True)]
    drive(stages, lanes, torch.get_num_threads(), 0 if going is None else going.data_ptr())

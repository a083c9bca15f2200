"""Compiled programs that can be called with tensors, on as many threads as PyTorch uses."""

from array import array
from collections.abc import Sequence

import torch
from torch import Tensor

from torchvol.engine.cpu import emit, jit
from torchvol.engine.cpu.driver import Stage, drive
from torchvol.engine.program import Arguments, Precision, Program
from torchvol.engine.windows import Windows

# Two AVX2 registers to a value hide the wait for a slow operation. Without one, they only crowd the others out.
_DOUBLES_IN_A_REGISTER = 4
_TOO_MANY_TO_BE_WIDE = 600
_SLOW = {"exp", "log", "sqrt", "reciprocal", "div"}
# Node evaluations of one lane, beyond which a few lanes get a kernel that repeats fewer of them.
_WORTH_A_NARROW_TWIN = 150_000


class CpuKernel:
    def __init__(self, program: Program) -> None:
        self.program = program
        self._work_per_row = program.nodes_per_row
        self._fixed_work = len(program.graph.nodes)
        for sweep in program.sweeps:
            self._fixed_work += (sweep.count or 0) * sum(node.varying for node in sweep.needs())
        self._fixed_words = program.values_in_and_out + program.tape_offset()
        self._taped = program.taped_per_row
        self._narrow = _DOUBLES_IN_A_REGISTER * (1 if program.precision is Precision.DOUBLE else 2)
        waits = any(node.varying and node.op in _SLOW for sweep in program.data_sweeps[:1] for node in sweep.needs())
        self._width = self._narrow * (2 if waits and self._work_per_row < _TOO_MANY_TO_BE_WIDE else 1)
        self._code: dict[int, jit.MachineCode] = {}

    def stage(self, given: Arguments, lanes: int, windows: Windows | None) -> Stage:
        program = self.program
        steps = 0 if windows is None else windows.extent.longest
        words = [lanes, 0, 0, 0] if windows is None else [lanes, *map(Tensor.data_ptr, windows.contiguous)]
        words += given.words(program)

        work = self._fixed_work + steps * self._work_per_row
        width = self._width
        if program.grouped and windows is not None:
            work *= windows.extent.largest_group
        elif 0 < lanes % width <= self._narrow and lanes < 3 * width and work > _WORTH_A_NARROW_TWIN:
            width = self._narrow
        if width not in self._code:
            self._code[width] = jit.load_kernel(emit.emit_module(program, width, is_x86=jit.is_x86()))
        scratch = width * (self._fixed_words + steps * self._taped)
        return Stage(self._code[width].address, array("q", words), 1 if program.grouped else width, scratch, work)


def launch(
    kernels: Sequence[CpuKernel], given: Sequence[Arguments], lanes: int, windows: Windows | None, going: Tensor | None
) -> None:
    stages = [kernel.stage(arguments, lanes, windows) for kernel, arguments in zip(kernels, given, strict=True)]
    drive(stages, lanes, torch.get_num_threads(), 0 if going is None else going.data_ptr())

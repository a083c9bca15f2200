"""How long a launch takes, estimated from its counts of rows, operations and threads.

The estimate only serves to keep a launch short, so a factor of two or three does no harm. Its constants follow from
NVIDIA's published rates, and have not been measured on a GPU.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchvol.engine.cuda import emit
from torchvol.engine.cuda.driver import Hardware
from torchvol.engine.graph import Node
from torchvol.engine.program import Program, Sweep

_WARP = 32
# What a multiprocessor does in a cycle, for all its threads together. Most pairs of nodes are one instruction.
_FLOAT32_NODES_A_CYCLE = 128
_BYTES_A_CYCLE = 4
# A warp that runs alone waits for its own results. These are its cycles for a node.
_FLOAT32_LATENCY = 1.2
_FLOAT64_LATENCY = 4.0
# How many plain nodes a function counts as, in float32 and in float64.
_COSTLY = {
    **dict.fromkeys(("reciprocal", "div", "sqrt"), (2, 10)),
    "exp": (6, 25),
    **dict.fromkeys(("log", "sin", "cos", "tan"), (20, 40)),
    **dict.fromkeys(("erf", "erfc", "lgamma"), (40, 100)),
}


class Work(NamedTuple):
    """What one thread does: its plain nodes in each format, and the bytes that it moves to and from memory."""

    singles: float = 0.0
    doubles: float = 0.0
    memory: float = 0.0

    def plus(self, other: "Work", times: float = 1) -> "Work":
        return Work(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))

    def seconds(self, blocks: int, gpu: Hardware) -> float:
        """The time that so many blocks take: that of a lone thread, or of the busiest multiprocessor, or of memory."""
        threads = emit.BLOCK * math.ceil(blocks / gpu.multiprocessors)
        double_cycles = gpu.double_slowdown / _FLOAT32_NODES_A_CYCLE
        alone = self.singles * _FLOAT32_LATENCY + self.doubles * max(_FLOAT64_LATENCY, _WARP * double_cycles)
        together = threads * (self.singles / _FLOAT32_NODES_A_CYCLE + self.doubles * double_cycles)
        moving = blocks * emit.BLOCK * self.memory / (_BYTES_A_CYCLE * gpu.multiprocessors)
        return max(alone, together, moving, 1.0) / gpu.hertz


class Workload:
    """The work of one trip through some programs."""

    def __init__(self, programs: Sequence[Program]) -> None:
        self._once = Work()
        self._each_row = Work()
        for program in programs:
            outside = [node for node in program.nodes if not node.varying]
            self._once = self._once.plus(_work_of(outside, program.is_single(None), 8 * program.values_in_and_out))
            for sweep in program.sweeps:
                if sweep.count is None:
                    self._each_row = self._each_row.plus(_work_of_a_step(program, sweep))
                else:
                    self._once = self._once.plus(_work_of_a_step(program, sweep), sweep.count)

    def of_a_thread(self, rows: int, members: int) -> Work:
        """For windows of so many rows, and groups of so many members, which a block's threads share."""
        return Work().plus(self._once.plus(self._each_row, rows), math.ceil(members / emit.BLOCK))


def _work_of_a_step(program: Program, sweep: Sweep) -> Work:
    is_single = program.is_single(sweep)
    moved = len(emit.taped(sweep)) * (4 if is_single else 8) + 8 * sum(output.size for output in sweep.outputs)
    restored = set(sweep.restores)
    return _work_of([node for node in sweep.needs() if node.varying and node not in restored], is_single, moved)


def _work_of(nodes: Sequence[Node], is_single: bool, memory: int) -> Work:
    count = sum(_COSTLY.get(node.op, (1, 1))[not is_single] for node in nodes if node.args)
    return Work(singles=count, memory=memory) if is_single else Work(doubles=count, memory=memory)

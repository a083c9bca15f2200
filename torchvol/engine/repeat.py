"""A loop of a fixed length that reads no data. In a function that is being traced, it is a loop of that kernel."""

from typing import Any

import torch
from torch import Tensor

from torchvol.engine import tree
from torchvol.engine.graph import LoweringError
from torchvol.engine.planning import ForwardSweep, each
from torchvol.engine.program import Sweep, flat
from torchvol.engine.scan import Step, TreeStep, scan_windows
from torchvol.engine.step import FlatStep
from torchvol.engine.trace import Tracing, current_tracing
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows


def repeat(step: Step, carry: Tree, constants: Tree, count: int, backend: str) -> tuple[Tree, Tree]:
    """Run `carry, output = step(carry, number, constants)` for the (B,) numbers 0 to count - 1.

    It gives the last carry and the (count, B, ...) outputs. The step must be the same object each time, and only one
    without outputs can be traced.
    """
    leaves = tree.flatten((carry, constants))[0]
    device = leaves[0].device
    if (tracing := current_tracing()) is None:
        numbers = torch.arange(count, dtype=torch.float64, device=device)[:, None]
        windows = Windows.of_columns(torch.zeros(len(leaves[0]), dtype=torch.long, device=device), 1, count)
        return scan_windows(step, carry, numbers, constants, windows, backend=backend, key=step)
    adapter = TreeStep(step, carry, leaves[0].new_ones(1, 1), constants)
    return adapter.rebuild(_TracedLoop.apply(tracing, adapter.flat, count, *leaves))


class _TracedLoop(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tracing: Tracing, step: FlatStep, count: int, *arguments: Tensor) -> Any:
        given = list(map(tracing.nodes_of, arguments))
        if any(node.varying for node in flat(given)):
            raise LoweringError("it has a loop inside its step")
        ctx.tracing = tracing
        ctx.loop = ForwardSweep(tracing.program, Sweep(reverse=False, count=count), step, given, lanes=2)
        if ctx.loop.outputs:
            raise LoweringError("it keeps every step of a loop")
        return tuple(map(tracing.tensor_of, ctx.loop.final_carry))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        step = ctx.loop.step
        wanted = [True] * len(step.carry) + [False] + [True] * len(step.constants)
        sweep, of_carry, _, of_constants = ctx.loop.differentiate(wanted, list(map(ctx.tracing.nodes_of, cotangents)))
        return None, None, None, *map(ctx.tracing.tensor_of, [*of_carry, *each(sweep.total, of_constants)])

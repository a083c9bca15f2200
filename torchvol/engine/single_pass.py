"""A function that makes one pass over the data, as one kernel with all that comes before and after the pass."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchvol.engine import planning, tree
from torchvol.engine.backend import remember
from torchvol.engine.fused import TreeKernel
from torchvol.engine.graph import LoweringError
from torchvol.engine.kernel import Kernel
from torchvol.engine.modes import is_differentiated
from torchvol.engine.scan import Step, TreeStep, scan_windows
from torchvol.engine.step import shapes
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Batch, Windows

# scan(step, carry, constants) gives (last carry, sums). The step gives (carry, (what to sum, what to keep)).
Scan = Callable[[Step, Tree, Tree], tuple[Tree, Tree]]


@dataclass(frozen=True)
class SinglePass:
    """`function(scan, *arguments)` calls `scan` at most once. Passes with equal keys share their kernels.

    In the kernel, a sum of logarithms is NaN if one of them is not finite. It is not used where a derivative may be.
    """

    function: Callable[..., Tree]
    key: Hashable
    keeps_rows: bool = False
    reverse: bool = False

    def __call__(self, arguments: Sequence[Tree], xs: Tree, windows: Windows, backend: str) -> tuple[Tree, Tree]:
        """The function's result for (B, ...) arguments, and what was kept of each row, (steps, B, ...)."""
        leaves, layout = tree.flatten(tuple(arguments))
        streams, row_layout = tree.flatten(xs)
        for stream in streams:
            windows.check_inside(stream)
        key = (self.key, layout, shapes(leaves), row_layout, shapes(streams, 2), windows.ragged)

        def planned() -> TreeKernel | None:
            with contextlib.suppress(LoweringError):
                return self._plan(leaves, layout, xs, windows.ragged)
            return None

        plan = None if backend == "eager" or is_differentiated([*leaves, *streams]) else remember(key, planned)
        if plan is not None and windows.length.device.type in ("cpu", "cuda"):
            return tree.unflatten(plan.kernel(Batch(leaves, streams, windows), backend), plan.layout)
        return self.in_parts(arguments, xs, windows, backend)

    def in_parts(self, arguments: Sequence[Tree], xs: Tree, windows: Windows, backend: str) -> tuple[Tree, Tree]:
        """The same with only the scan compiled."""
        kept: list[Tree] = [None]

        def scan(step: Step, carry: Tree, constants: Tree) -> tuple[Tree, Tree]:
            is_total = not self.keeps_rows
            carry, (terms, rows) = scan_windows(
                step,
                carry,
                xs,
                constants,
                windows,
                backend=backend,
                total=is_total,
                reverse=self.reverse,
                key=(self.key, "scan"),
            )
            kept.append(rows)
            return carry, terms if is_total else tree.map_leaves(lambda term: term.sum(0), terms)

        return self.function(scan, *arguments), kept[-1]

    def _plan(self, leaves: Sequence[Tensor], layout: tree.Layout, xs: Tree, ragged: bool) -> TreeKernel:
        """The function is traced twice: up to its scan, and then with stand-ins for what that gives."""

        def reached(*given: Tensor) -> tuple[Step, Tree, Tree]:
            try:
                self.function(_stop, *tree.unflatten(given, layout))
            except _ScanReached as stop:
                return stop.args
            raise LoweringError("it makes no pass over the data")

        step, carry, constants = reached(*(leaf.new_ones(1, *leaf.shape[1:]) for leaf in leaves))
        row = tree.map_leaves(lambda stream: stream.new_ones(1, *stream.shape[2:]), xs)
        sums, kept = step(carry, row, constants)[1]
        scanned = tree.flatten((carry, sums))[1]
        results = []

        def finish(*given: Tensor) -> list[Tensor]:
            arguments = tree.unflatten(given, layout)
            outcome = tree.unflatten(given[len(leaves) :], scanned)
            results.append(self.function(lambda *_: outcome, *arguments))
            return tree.flatten(results[0])[0]

        def setup(*given: Tensor) -> list[Tensor]:
            return tree.flatten(reached(*given)[1:])[0]

        flat = TreeStep(step, carry, xs, constants).flat
        summed = len(tree.flatten(sums)[0])
        program = planning.plan_pass(setup, shapes(leaves), flat, summed, finish, reverse=self.reverse, ragged=ragged)
        return TreeKernel(Kernel(program), tree.flatten((results[0], kept))[1])


class _ScanReached(Exception):
    """Holds the arguments of the call."""


def _stop(*arguments: Any) -> Any:
    raise _ScanReached(*arguments)

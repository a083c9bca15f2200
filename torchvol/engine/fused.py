"""A function of each lane's own values, with no pass over the data and no gradient, as one kernel."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from torchvol.engine import planning, tree
from torchvol.engine.backend import remember
from torchvol.engine.graph import LoweringError
from torchvol.engine.kernel import Kernel
from torchvol.engine.modes import is_differentiated
from torchvol.engine.step import shapes
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Batch


class TreeKernel(NamedTuple):
    """A kernel, and the layout of the tree that its results make."""

    kernel: Kernel
    layout: tree.Layout


def run_fused(function: Callable[..., Tree], key: Hashable, arguments: Sequence[Tree], backend: str) -> Tree:
    """`function(*arguments)`, for trees of (B, ...) float64 tensors. Functions with equal keys share their kernel.

    Where it can't be a kernel it is simply called, since it has no loop to be slow in.
    """
    leaves, layout = tree.flatten(tuple(arguments))

    def plan() -> TreeKernel | None:
        layouts = []

        def flat(*given: Tree) -> list[Tree]:
            results, its_layout = tree.flatten(function(*tree.unflatten(given, layout)))
            layouts.append(its_layout)
            return results

        with contextlib.suppress(LoweringError):
            return TreeKernel(Kernel(planning.plan_function(flat, shapes(leaves))), layouts[0])
        return None

    can_compile = backend != "eager" and leaves[0].device.type in ("cpu", "cuda") and not is_differentiated(leaves)
    if can_compile and (planned := remember((key, layout, shapes(leaves)), plan)):
        return tree.unflatten(planned.kernel(Batch(leaves), backend), planned.layout)
    return function(*arguments)

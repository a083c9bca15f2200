"""The two kernels of an optimizer's inner loop: a summed scan with its gradient, and a plain function."""

import contextlib
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchvol.engine import planning, tree
from torchvol.engine.backend import compile_or_fall_back, remember
from torchvol.engine.cpu.kernel import Kernel
from torchvol.engine.eager import run_eager
from torchvol.engine.graph import LoweringError
from torchvol.engine.scan import Step, TreeStep
from torchvol.engine.step import shapes
from torchvol.engine.trace import FlatFunction
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows

Setup = Callable[[Tensor, Tree, Windows | None], tuple[Tree, Tree]]


def fuse(function: FlatFunction, examples: Sequence[Tensor], key: Hashable) -> FlatFunction:
    """A function of (B, ...) CPU tensors shaped as the examples, as one kernel with no gradient."""
    kernel = remember((key, shapes(examples)), lambda: Kernel(planning.plan_function(function, shapes(examples))))
    return lambda *tensors: kernel(tensors)


def run_fused(function: Callable[..., Tree], *arguments: Tree, backend: str) -> Tree:
    """`function(*arguments)` over trees of (B, ...) tensors, as one kernel with no gradient."""
    leaves, layout = tree.flatten(arguments)

    def plan() -> tuple[Kernel, tree.Layout]:
        layouts = []

        def flat(*tensors: Tensor) -> list[Tensor]:
            results, result_layout = tree.flatten(function(*tree.unflatten(tensors, layout)))
            layouts.append(result_layout)
            return results

        return Kernel(planning.plan_function(flat, shapes(leaves))), layouts[0]

    planned = compile_or_fall_back(
        lambda: remember((function, layout, shapes(leaves)), plan), backend, leaves[0].device
    )
    return function(*arguments) if planned is None else tree.unflatten(planned[0](leaves), planned[1])


class SummedScan:
    """The sum of a step's (B,) output over each window, and its gradient at a point (B, P).

    `setup(point, fixed, windows)` gives the step's (carry, constants). With `fuse_setup` it gets no
    windows, and is part of the kernel if it compiles. Otherwise autograd is chained through it.
    """

    def __init__(
        self,
        setup: Setup,
        step: Step,
        point: Tensor,
        fixed: Tree,
        xs: Tree,
        windows: Windows,
        *,
        fuse_setup: bool,
        backend: str,
        key: Hashable,
    ) -> None:
        self._windows, self._streams = windows, tree.flatten(xs)[0]
        for stream in self._streams:
            windows.check_inside(stream)
        # An optimizer asks for the same lanes many times in a row.
        self._lanes: Tensor | None = None
        self._fixed, layout = tree.flatten(fixed)

        def flat_setup(point: Tensor, *leaves: Tensor, windows: Windows | None = None) -> list[Tensor]:
            return tree.flatten(setup(point, tree.unflatten(leaves, layout), windows))[0]

        self._setup = flat_setup
        inputs = shapes([point, *self._fixed])

        def adapt() -> TreeStep:
            carry, constants = setup(point[:1], tree.take(fixed, slice(1)), windows[:1])
            return TreeStep(step, carry, xs, constants)

        signature = (key, inputs, layout, tree.flatten(xs)[1], shapes(self._streams, 2))
        self._step = flat = remember(signature, adapt).flat

        def plan() -> tuple[Kernel, bool]:
            if fuse_setup:
                with contextlib.suppress(LoweringError):
                    wanted = [True] + [False] * len(self._fixed)
                    return Kernel(
                        planning.plan_objective(flat_setup, inputs, wanted, flat, ragged=windows.ragged)
                    ), True
            given = (*flat.carry, *flat.constants)
            wanted = [True] * len(given)
            return Kernel(
                planning.plan_objective(lambda *same: same, given, wanted, flat, ragged=windows.ragged)
            ), False

        self._kernel: Kernel | None
        planned = compile_or_fall_back(lambda: remember((signature, windows.ragged), plan), backend, point.device)
        self._kernel, self._includes_setup = planned or (None, False)

    def __call__(self, point: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor]:
        """Value (n,) and gradient (n, P) at points (n, P), on the windows numbered `lanes` (n,)."""
        if lanes is not self._lanes:
            self._lanes, self._selected = lanes, (self._windows[lanes], [leaf[lanes] for leaf in self._fixed])
        windows, fixed = self._selected
        if self._kernel is not None and self._includes_setup:
            value, gradient = self._kernel([point, *fixed], self._streams, windows)
            return value, gradient
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            given = self._setup(point, *fixed, windows=windows)
            if self._kernel is None:
                count = len(self._step.carry)
                arguments = [*given[:count], *self._streams, *given[count:]]
                value = run_eager(self._step, arguments, windows, total=True, reverse=False)[-1]
                linear = value.sum()
            else:
                value, *slopes = self._kernel(given, self._streams, windows)
                linear = torch.stack([(leaf * slope).sum() for leaf, slope in zip(given, slopes, strict=True)]).sum()
            return value.detach(), torch.autograd.grad(linear, point)[0]

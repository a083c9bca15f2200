"""The two kernels of an optimizer's inner loop: a summed scan with its gradient, and a plain function."""

import contextlib
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchvol.engine import planning, tree
from torchvol.engine.backend import compile_or_fall_back, remember
from torchvol.engine.eager import run_eager
from torchvol.engine.graph import LoweringError
from torchvol.engine.kernel import Kernel
from torchvol.engine.scan import Step, TreeStep
from torchvol.engine.step import shapes
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows

Setup = Callable[[Tensor, Tree, Windows | None], tuple[Tree, Tree]]
# The kernel if there is one, and whether the set-up is part of it.
_Plan = tuple[Kernel | None, bool]


def fuse(function: Callable[..., Tree], examples: Sequence[Tree], backend: str) -> Callable[..., Tree]:
    """A function of trees of (B, ...) tensors, shaped as the examples, as one kernel with no gradient."""
    leaves, layout = tree.flatten(tuple(examples))
    layouts = []

    def flat(*tensors: Tensor) -> list[Tensor]:
        results, result_layout = tree.flatten(function(*tree.unflatten(tensors, layout)))
        layouts.append(result_layout)
        return results

    def plan() -> tuple[Kernel, tree.Layout]:
        key = (function, layout, shapes(leaves))
        kernel, result_layout = remember(
            key, lambda: (Kernel(planning.plan_function(flat, shapes(leaves))), layouts[0])
        )
        kernel.vouch(leaves, None, lambda small, _, compiled: kernel(small) if compiled else flat(*small))
        return kernel, result_layout

    planned = compile_or_fall_back(plan, backend, leaves[0].device)
    if planned is None:
        return function
    return lambda *arguments: tree.unflatten(planned[0](tree.flatten(arguments)[0]), planned[1])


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

        def checked_plan() -> _Plan:
            planned = remember((signature, windows.ragged), plan)

            def small_case(small: list[Tensor], windows: Windows, compiled: bool) -> tuple[Tensor, Tensor]:
                return self._evaluate(planned if compiled else (None, False), small[0], small[1:], windows)

            planned[0].vouch([point[:1].expand(len(windows), -1), *self._fixed], windows, small_case)
            return planned

        self._plan = compile_or_fall_back(checked_plan, backend, point.device) or (None, False)

    def __call__(self, point: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor]:
        """Value (n,) and gradient (n, P) at points (n, P), on the windows numbered `lanes` (n,)."""
        if lanes is not self._lanes:
            self._lanes, self._selected = lanes, ([leaf[lanes] for leaf in self._fixed], self._windows[lanes])
        return self._evaluate(self._plan, point, *self._selected)

    def _evaluate(self, plan: _Plan, point: Tensor, fixed: Sequence[Tensor], windows: Windows) -> tuple[Tensor, Tensor]:
        kernel, includes_setup = plan
        if kernel is not None and includes_setup:
            value, gradient = kernel([point, *fixed], self._streams, windows)
            return value, gradient
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            given = self._setup(point, *fixed, windows=windows)
            if kernel is None:
                count = len(self._step.carry)
                arguments = [*given[:count], *self._streams, *given[count:]]
                value = run_eager(self._step, arguments, windows, total=True, reverse=False)[-1]
                linear = value.sum()
            else:
                value, *slopes = kernel(given, self._streams, windows)
                linear = torch.stack([(leaf * slope).sum() for leaf, slope in zip(given, slopes, strict=True)]).sum()
            return value.detach(), torch.autograd.grad(linear, point)[0]

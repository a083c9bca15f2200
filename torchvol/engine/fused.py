"""The two kernels of an optimizer's inner loop: a summed scan with its gradient, and a plain function."""

import contextlib
import copy
import functools
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchvol.engine import kernel as kernels
from torchvol.engine import planning, tree
from torchvol.engine.backend import compile_or_fall_back, remember
from torchvol.engine.eager import run_eager
from torchvol.engine.graph import LoweringError
from torchvol.engine.kernel import Kernel
from torchvol.engine.modes import is_differentiated
from torchvol.engine.scan import Step, TreeStep
from torchvol.engine.step import shapes
from torchvol.engine.trace import FlatFunction
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows

Setup = Callable[[Tensor, Tree, Windows | None], tuple[Tree, Tree]]
# The kernel if there is one, and whether the set-up is part of it.
_Plan = tuple[Kernel | None, bool]


def flat_kernel(function: FlatFunction, examples: Sequence[Tensor], backend: str) -> Kernel | None:
    """A function of (B, ...) tensors, shaped as the examples, with no gradient. None stands for running it eagerly."""

    def plan() -> Kernel:
        given = shapes(examples)
        kernel = remember((function, given), lambda: Kernel(planning.plan_function(function, given)))
        kernel.vouch(examples, None, lambda small, _, compiled: kernel(small) if compiled else function(*small))
        return kernel

    return compile_or_fall_back(plan, backend, examples[0].device)


def run_fused(function: FlatFunction, arguments: Sequence[Tensor], backend: str) -> Sequence[Tensor]:
    """As one kernel where it can be. The function must be the same object each time, since it is the key."""
    kernel = None if is_differentiated(arguments) else flat_kernel(function, arguments, backend)
    return function(*arguments) if kernel is None else kernel(arguments)


class SummedScan:
    """The sum of a step's (B,) output over each window, and its gradient at a point (B, P).

    `setup(point, fixed, windows)` gives the step's (carry, constants). With `fuse_setup` it gets no
    windows, and is part of the kernel if it compiles. Otherwise autograd is chained through it.
    `finish(carry, constants)` gives a last (B,) term.
    """

    def __init__(
        self,
        setup: Setup,
        step: Step,
        finish: Callable[[Tree, Tree], Tensor] | None,
        point: Tensor,
        fixed: Tree,
        xs: Tree,
        windows: Windows,
        *,
        fuse_setup: bool,
        backend: str,
        key: Hashable,
    ) -> None:
        self._windows, (self.streams, row_layout) = windows, tree.flatten(xs)
        for stream in self.streams:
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

        signature = (key, inputs, layout, row_layout, shapes(self.streams, 2))
        adapter = remember(signature, adapt)
        self._step = flat = adapter.flat

        def flat_finish(*leaves: Tensor) -> list[Tensor]:
            return [leaves[0].new_zeros(len(leaves[0])) if finish is None else finish(*adapter.without_row(leaves))]

        self._finish = flat_finish

        def plan() -> tuple[Kernel, bool]:
            how = functools.partial(planning.plan_objective, step=flat, finish=flat_finish, ragged=windows.ragged)
            if fuse_setup:
                with contextlib.suppress(LoweringError):
                    return Kernel(how(flat_setup, inputs, [True] + [False] * len(self._fixed))), True
            given = (*flat.carry, *flat.constants)
            return Kernel(how(lambda *same: same, given, [True] * len(given))), False

        def checked_plan() -> _Plan:
            planned = remember((signature, windows.ragged), plan)

            def small_case(small: list[Tensor], windows: Windows, compiled: bool) -> tuple[Tensor, Tensor]:
                return self._evaluate(planned if compiled else (None, False), small[0], small[1:], windows)

            if kernels.uses_triton(point.device):
                planned[0].vouch([point[:1].expand(len(windows), -1), *self._fixed], windows, small_case)
            return planned

        self._plan = compile_or_fall_back(checked_plan, backend, point.device) or (None, False)

    def __call__(self, point: Tensor, lanes: Tensor | None) -> tuple[Tensor, Tensor]:
        """Value (n,) and gradient (n, P) at points (n, P), on the windows numbered `lanes` (n,), or on all."""
        fixed, windows = (self._fixed, self._windows) if lanes is None else self.select(lanes)
        return self._evaluate(self._plan, point, fixed, windows)

    def sketch(self, fraction: int, least: int) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] | None:
        """The same, scaled up from the first 1/fraction of each window of at least so many rows, if there is one."""
        if self._windows.steps < least:
            return None
        short, whole = copy.copy(self), self._windows
        length = torch.where(whole.length < least, whole.length, whole.length // fraction)
        short._windows, short._lanes = Windows(whole.column, whole.start, length, whole.ragged), None
        factor = whole.length.double() / length.clamp(min=1)

        def scaled(point: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor]:
            (value, gradient), weight = short(point, lanes), factor.index_select(0, lanes)
            return value * weight, gradient * weight[:, None]

        return scaled

    @property
    def whole_kernel(self) -> Kernel | None:
        """The kernel from (point, *fixed) to (value, gradient), if one does all of that."""
        return self._plan[0] if self._plan[1] else None

    def select(self, lanes: Tensor) -> tuple[list[Tensor], Windows]:
        if lanes is not self._lanes:
            self._lanes = lanes
            self._selected = [leaf.index_select(0, lanes) for leaf in self._fixed], self._windows[lanes]
        return self._selected

    def _evaluate(self, plan: _Plan, point: Tensor, fixed: Sequence[Tensor], windows: Windows) -> tuple[Tensor, Tensor]:
        kernel, includes_setup = plan
        if kernel is not None and includes_setup:
            value, gradient = kernel([point, *fixed], self.streams, windows)
            return value, gradient
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            given = self._setup(point, *fixed, windows=windows)
            if kernel is None:
                count = len(self._step.carry)
                arguments = [*given[:count], *self.streams, *given[count:]]
                *carry, value = run_eager(self._step, arguments, windows, total=True, reverse=False)
                value = value + self._finish(*carry, *given[count:])[0]
                linear = value.sum()
            else:
                value, *slopes = kernel(given, self.streams, windows)
                linear = torch.stack([(leaf * slope).sum() for leaf, slope in zip(given, slopes, strict=True)]).sum()
            return value.detach(), torch.autograd.grad(linear, point)[0]

"""An optimizer's objective: the sum of a step's output over each window, with its gradient, from one kernel.

In forward mode, the derivatives of the carry are carried along with it. That needs no tape and no second sweep, but a
variable for each pair of a carried value and a source that moves it. The sources are the elements of the first carry
and of the constants. The step's Jacobian comes from autograd, as in reverse mode.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvol.engine import planning, tree
from torchvol.engine.backend import compile_or_fall_back, remember
from torchvol.engine.graph import LoweringError, Node
from torchvol.engine.kernel import Kernel
from torchvol.engine.log_sums import LogSums
from torchvol.engine.lowering import Nodes, elementwise
from torchvol.engine.planning import ForwardSweep
from torchvol.engine.program import Program, flat, needed_through_loops
from torchvol.engine.scan import Step, TreeStep
from torchvol.engine.step import FlatStep, pullback, run_eager, shapes
from torchvol.engine.trace import trace
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Batch, Windows, with_same_strides

Setup = Callable[[Tensor, Tree, Windows | None], tuple[Tree, Tree]]

# A GPU waits on a tape, so there forward mode pays even with this many times the nodes. On a CPU it is slower.
_MOST_FORWARD_WORK = 1.3
# Its nodes grow with the square of the carried values, and each of those takes a trace. With more, it is not tried.
_LARGEST_FORWARD_CARRY = 6


class _Plan(NamedTuple):
    kernel: Kernel | None
    includes_setup: bool


class Selection(NamedTuple):
    """What the kernel takes beside the points, for some problems."""

    fixed: list[Tensor]
    windows: Windows


class SummedScan:
    """The sum of a step's (B,) output over each window, and its gradient at a point (B, P).

    Args:
        setup: `setup(point, fixed, windows)` gives the step's (carry, constants). With `fuse_setup` it gets no
            windows, and is part of the kernel if it compiles. Otherwise autograd is chained through it.
        finish: `finish(carry, constants)` gives a last (B,) term.
        point: An example, (1, P).
        fixed: A tree of (windows, ...) tensors.
        members: Makes each problem the sum of a run of windows. It is an int64 (problems, 2), with the number of the
            first window and how many there are. Without it, each window is a problem.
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
        members: np.ndarray | None = None,
    ) -> None:
        self.streams, row_layout = tree.flatten(xs)
        for stream in self.streams:
            windows.check_inside(stream)
        self._windows = windows if members is None else windows.in_groups(int(members[:, 1].max(initial=1)))
        self._members = None if members is None else torch.from_numpy(members).to(point.device)
        self._fixed, layout = tree.flatten(fixed)
        self._backend = backend

        def flat_setup(point: Tensor, *leaves: Tensor, windows: Windows | None = None) -> list[Tensor]:
            return tree.flatten(setup(point, tree.unflatten(leaves, layout), windows))[0]

        def adapt() -> TreeStep:
            carry, constants = setup(point[:1], tree.take(fixed, slice(1)), windows[:1])
            return TreeStep(step, carry, xs, constants)

        def flat_finish(*leaves: Tensor) -> list[Tensor]:
            return [leaves[0].new_zeros(len(leaves[0])) if finish is None else finish(*adapter.without_row(leaves))]

        def plan() -> _Plan:
            how = functools.partial(planning.plan_objective, step=flat, finish=flat_finish, ragged=windows.ragged)
            if fuse_setup:
                wanted = [True] + [False] * len(self._fixed)
                whole = functools.partial(how, flat_setup, inputs, wanted, grouped=members is not None)
                with contextlib.suppress(LoweringError):
                    return _Plan(_kernel_of(whole, flat, point.device), includes_setup=True)
            given = (*flat.carry, *flat.constants)
            without_setup = functools.partial(how, lambda *same: same, given, [True] * len(given))
            return _Plan(_kernel_of(without_setup, flat, point.device), includes_setup=False)

        inputs = shapes([point, *self._fixed])
        signature = (key, inputs, layout, row_layout, shapes(self.streams, 2))
        adapter = remember(signature, adapt)
        flat = adapter.flat
        self._setup = flat_setup
        self._step = flat
        self._finish = flat_finish
        planned = functools.partial(remember, (signature, windows.ragged, members is None, point.device.type), plan)
        self._plan = compile_or_fall_back(planned, backend, point.device) or _Plan(None, includes_setup=False)

    @property
    def whole_kernel(self) -> Kernel | None:
        """The kernel from (point, *fixed) to (value, gradient), if one does all of that."""
        return self._plan.kernel if self._plan.includes_setup else None

    @functools.cached_property
    def float32_streams(self) -> list[Tensor]:
        return [with_same_strides(stream, Tensor.float) for stream in self.streams]

    @functools.cached_property
    def _table(self) -> tree.Table:
        return tree.Table(self._fixed)

    def select(self, problems: Tensor | None) -> Selection:
        """For the problems so numbered, or for all."""
        if self._members is not None:
            members = self._members if problems is None else self._members.index_select(0, problems)
            return Selection([*self._fixed, members], self._windows)
        if problems is None:
            return Selection(self._fixed, self._windows)
        return Selection(self._table.take(problems), self._windows[problems])

    def __call__(self, point: Tensor, problems: Tensor | None) -> tuple[Tensor, Tensor]:
        """Value (n,) and gradient (n, P) at points (n, P), for the problems so numbered (n,), or for all."""
        fixed, windows = self.select(problems)
        kernel = self._plan.kernel
        if kernel is not None and self._plan.includes_setup:
            value, gradient = kernel(Batch([point, *fixed], self.streams, windows), self._backend)
            return value, gradient
        if self._members is None:
            return self._by_autograd(kernel, point, fixed, windows)
        first, count = fixed.pop().unbind(-1)
        owner = torch.repeat_interleave(count)
        member = torch.arange(len(owner), device=owner.device) + (first - count.cumsum(0) + count)[owner]
        terms = self._by_autograd(kernel, point[owner], [leaf[member] for leaf in fixed], windows[member])
        value, gradient = (torch.segment_reduce(term, "sum", lengths=count) for term in terms)
        return value, gradient

    def _by_autograd(
        self, kernel: Kernel | None, point: Tensor, fixed: Sequence[Tensor], windows: Windows
    ) -> tuple[Tensor, Tensor]:
        """With the set-up outside the kernel, or with no kernel."""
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
                value, *slopes = kernel(Batch(given, self.streams, windows), self._backend)
                linear = torch.stack([(leaf * slope).sum() for leaf, slope in zip(given, slopes, strict=True)]).sum()
            return value.detach(), torch.autograd.grad(linear, point)[0]


def _kernel_of(plan: Callable[..., Program], step: FlatStep, device: torch.device) -> Kernel:
    """The objective that `plan(mode=...)` lays out. On a GPU it is in forward mode, unless that is much more work."""
    reverse = plan(mode=planning.in_reverse_mode)
    if device.type != "cuda" or sum(map(math.prod, step.carry)) > _LARGEST_FORWARD_CARRY:
        return Kernel(reverse)
    forward = plan(mode=in_forward_mode)
    return Kernel(reverse, forward if forward.nodes_per_row <= _MOST_FORWARD_WORK * reverse.nodes_per_row else None)


def in_forward_mode(
    forward: ForwardSweep, fixed: Sequence[Nodes], of_end: Sequence[Nodes], wanted: Sequence[bool]
) -> tuple[LogSums, list[Nodes]]:
    """A `planning.Mode`."""
    sweep = forward.sweep
    graph = forward.program.graph
    zero = graph.constant(0.0)
    n_carried = len(sweep.variables)
    sources = flat(fixed)
    free = [number for number, node in enumerate(sources) if _depends_on_inputs(node, wanted)]
    *of_carry, of_term = _jacobian(forward)

    # tangent[i, j] is the derivative of carried value i in source j. Those that are always 0 are left out.
    moved = {(j, j) for j in free if j < n_carried}
    moved |= {(i, j) for i, row in enumerate(of_carry) for j in free if j >= n_carried and not row[j].equals(0)}
    while more := {(i, j) for k, j in moved for i, row in enumerate(of_carry) if not row[k].equals(0)} - moved:
        moved |= more
    tangent = {(i, j): sweep.carry(graph.constant(float(i == j))) for i, j in sorted(moved)}
    current = {pair: variable.current for pair, variable in tangent.items()}
    final = {pair: variable.final for pair, variable in tangent.items()}

    def chain_rule(partials: Sequence[Node], tangents: dict[tuple[int, int], Node], source: int) -> Node:
        """The derivative in a source, from the partial derivatives in the carried values and in the constants."""
        direct = partials[source] if source >= n_carried else zero
        return sum((partials[i] * slope for (i, j), slope in tangents.items() if j == source), direct)

    for (i, j), variable in tangent.items():
        variable.following = chain_rule(of_carry[i], current, j)
    sums = LogSums(sweep, sweep)
    totals = {j: sums.total(chain_rule(of_term, current, j)) + chain_rule(flat(of_end), final, j) for j in free}
    gradient = (totals.get(number, zero) for number in range(len(sources)))
    return sums, [elementwise(lambda _: next(gradient), nodes) for nodes in fixed]


def _depends_on_inputs(node: Node, wanted: Sequence[bool]) -> bool:
    return any(other.op == "input" and wanted[other.value[0]] for other in needed_through_loops([node]))


def _jacobian(forward: ForwardSweep) -> list[list[Node]]:
    """A row for each element of the next carry, and a last for the step's term. Columns are the carry and constants."""
    step = forward.step
    graph = forward.program.graph
    derivative = pullback(
        step.function, [True] * len(step.carry) + [False] * len(step.row) + [True] * len(step.constants)
    )
    shapes = [nodes.shape for nodes in (*forward.final_carry, *forward.outputs)]
    rows = []
    for number, shape in enumerate(shapes):
        for element in np.ndindex(shape):
            cotangents = [np.full(other, graph.constant(0.0)) for other in shapes]
            cotangents[number][element] = graph.constant(1.0)
            gradients = trace(forward.program, derivative, [*forward.arguments, *cotangents])[len(shapes) :]
            of_carry, _, of_constants = step.split(gradients)
            rows.append(flat([*of_carry, *of_constants]))
    return rows

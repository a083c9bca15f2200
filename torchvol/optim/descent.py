"""Drives L-BFGS to a verdict for each problem.

The work goes in rounds. A round measures the Hessian and then iterates, dropping problems as they
finish. A problem has converged when a round that began with a fresh Hessian gains next to nothing,
so a history that has gone stale can't end a search early.
"""

import dataclasses
import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.engine.fused import fuse
from torchvol.engine.kernel import uses_triton
from torchvol.engine.step import Shape, shapes
from torchvol.optim import lbfgs
from torchvol.optim.curvature import Objective, measure_hessian

# Beyond this many coordinates, compiling the iteration takes longer than it saves.
_LARGEST_FUSED = 24
_DENSE_ROUND, _PLAIN_ROUND = 20, 500
_SHORTEST_STEP = 1e-13
_ITERATIONS_BETWEEN_SYNCS = 4


class Status(enum.IntEnum):
    CONVERGED = 0
    BOUNDARY = 1
    MAX_ITERATIONS = 2
    FAILED = 3


@dataclass
class Solution:
    """Each problem's best point. `hessian` is the preconditioner of its last round."""

    point: Tensor  # (B, P)
    value: Tensor  # (B,)
    gradient: Tensor  # (B, P)
    hessian: Tensor  # (B, P, P), or (B, 0, 0) for large P
    status: Tensor  # (B,)
    iterations: Tensor  # (B,)

    def __getitem__(self, rows: Tensor) -> "Solution":
        return Solution(*(tensor[rows] for tensor in vars(self).values()))

    def __setitem__(self, rows: Tensor, other: "Solution") -> None:
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            mine[rows] = theirs

    @classmethod
    def join(cls, *parts: "Solution") -> "Solution":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def converged(self) -> Tensor:
        return self.status <= Status.BOUNDARY


@dataclass(frozen=True)
class Descent:
    """An objective with its bounds, (problems, P), and its stopping rule.

    Attributes:
        tolerance: Stop when the predicted decrease in value is below this.
        kink_tolerance: At a kink the gradient stays large though no step helps. Such a point
            counts as converged if its predicted decrease is below this, and as failed if not.
        backend: Of the iteration itself, which can be a kernel too.
        largest_dense: With more coordinates than this, no Hessian is measured.
    """

    objective: Objective
    lower: Tensor
    upper: Tensor
    tolerance: float
    kink_tolerance: float
    backend: str
    largest_dense: int = 32

    def start(self, point: Tensor, problems: Tensor) -> Solution:
        """Evaluate the points (B, P). `problems` (B,) says which problem each belongs to."""
        point = point.clamp(self.lower[problems], self.upper[problems])
        value, gradient = self.objective(point, problems)
        usable = value.isfinite() & gradient.isfinite().all(-1)
        size = point.shape[1] if point.shape[1] <= self.largest_dense else 0
        hessian = point.new_zeros(len(point), size, size)
        status = torch.where(usable, Status.MAX_ITERATIONS, Status.FAILED)
        return Solution(
            point, torch.where(usable, value, torch.inf), gradient, hessian, status, torch.zeros_like(status)
        )

    def finish(self, solution: Solution, problems: Tensor, max_iterations: int) -> None:
        """Improve the solution in place until each row has a verdict or has used its iterations."""
        while len(rows := _where((solution.status == Status.MAX_ITERATIONS) & (solution.iterations < max_iterations))):
            self.run_round(solution, problems, rows, max_iterations=max_iterations)

    def run_round(
        self, solution: Solution, problems: Tensor, rows: Tensor, *, max_iterations: int, measure: bool = True
    ) -> None:
        """One round on the given rows, in place. Without `measure` it trusts the Hessian they hold."""
        if not len(rows):
            return
        part, problems = solution[rows], problems[rows]
        lower, upper = self.lower[problems], self.upper[problems]
        dense = part.hessian.shape[1] > 0
        if dense and measure:
            part.hessian = measure_hessian(self.objective, part.point, part.gradient, problems, lower, upper)
        before = dataclasses.replace(part, iterations=part.iterations.clone())
        tolerance = self.tolerance + lbfgs.NOISE * 0.01 * part.value.abs()
        last = (part.iterations + (max(_DENSE_ROUND, part.point.shape[1]) if dense else _PLAIN_ROUND)).clamp(
            max=max_iterations
        )
        outlook = self._iterate(part, problems, last, tolerance, [lower, upper, *[part.hessian] * dense])

        # Steps within rounding error are accepted, so they might add up to a loss.
        worse = part.value > before.value + lbfgs.NOISE * before.value.abs() * (before.iterations > 0)
        if worse.any():
            part[worse] = dataclasses.replace(before, iterations=part.iterations)[worse]

        flat = outlook.by_preconditioner <= 100 * tolerance
        if measure:
            cut_short = (part.iterations >= max_iterations) & (outlook.by_history > tolerance)
            still = ~cut_short & (before.value - part.value <= (100 * tolerance).clamp(min=1e-5 * self.kink_tolerance))
            converged = still & (flat | (outlook.by_preconditioner <= self.kink_tolerance))
            part.status[still] = Status.FAILED
        else:
            converged = flat & (outlook.by_history <= tolerance)
        on_bound = ((part.point <= lower) | (part.point >= upper)).any(-1)
        part.status = torch.where(converged, torch.where(on_bound, Status.BOUNDARY, Status.CONVERGED), part.status)
        solution[rows] = part

    def _iterate(
        self, part: Solution, problems: Tensor, last: Tensor, tolerance: Tensor, fixed: list[Tensor]
    ) -> lbfgs.Outlook:
        """Iterate each row until it stops or reaches its `last` iteration, and write it into `part`."""
        budget = (last - part.iterations).to(tolerance.dtype)
        begun = [tolerance, tolerance, budget, *lbfgs.begin(part.point, part.value, part.gradient)]
        fixed = [tolerance, *fixed]
        step = _PackedIteration(shapes(begun), shapes(fixed))
        state, constants, value, gradient = _packed(begun), _packed(fixed), part.value, part.gradient
        backend = self.backend if 0 < part.hessian.shape[1] <= _LARGEST_FUSED else "eager"
        advance = fuse(step, [state, constants, value, gradient], backend)
        unwatched = _ITERATIONS_BETWEEN_SYNCS - 1 if uses_triton(state.device) else 0

        ended, live = torch.empty_like(state), torch.arange(len(problems), device=problems.device)
        while True:
            going, trial, state = advance(state, constants, value, gradient)
            # Asking which rows are done makes the host wait for a GPU, so there finished rows idle for a while.
            for _ in range(unwatched):
                later = advance(state, constants, *self.objective(trial, problems))
                trial, state = (
                    torch.where(going[:, None] > 0, new, old)
                    for new, old in zip(later[1:], (trial, state), strict=True)
                )
                going = going * later[0]
            if not going.all():
                done, kept = _where(going == 0), _where(going)
                ended.index_copy_(0, live.index_select(0, done), state.index_select(0, done))
                if not len(kept):
                    break
                live, problems, trial, state, constants = (
                    tensor.index_select(0, kept) for tensor in (live, problems, trial, state, constants)
                )
            value, gradient = self.objective(trial, problems)
        by_history, by_preconditioner, left, part.point, part.value, part.gradient, *_ = _unpacked(ended, step.state)
        part.iterations += (budget - left - 1).long().clamp(min=1)
        return lbfgs.Outlook(by_history, by_preconditioner)


@dataclass(frozen=True)
class _PackedIteration:
    """`lbfgs.iterate` and the stopping test. Few wide tensors cost less to pass and to compact than many."""

    state: tuple[Shape, ...]
    constants: tuple[Shape, ...]

    def __call__(self, state: Tensor, constants: Tensor, value: Tensor, gradient: Tensor) -> list[Tensor]:
        """Whether to go on, the next trial, and the state: outlook, iterations left, and search."""
        _, _, budget, *search = _unpacked(state, self.state)
        tolerance, *box_and_hessian = _unpacked(constants, self.constants)
        following, outlook = lbfgs.iterate(lbfgs.Search(*search), value, gradient, *box_and_hessian)
        room = following.radius > _SHORTEST_STEP * following.point.abs().amax(-1)
        going = (outlook.by_history > tolerance) & room & (budget > 0)
        return [going, following.trial, _packed([*outlook, budget - 1, *following])]


def _packed(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], -1)


def _unpacked(packed: Tensor, layout: Sequence[Shape]) -> list[Tensor]:
    pieces = packed.split([math.prod(shape) for shape in layout], -1)
    return [piece.reshape(len(packed), *shape) for piece, shape in zip(pieces, layout, strict=True)]


def _where(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]

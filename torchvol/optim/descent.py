"""Drives L-BFGS to a verdict for each problem.

The work goes in rounds. A round measures the Hessian and then iterates. A problem has converged when it ends
flat, close to where its Hessian was measured, so a history that has gone stale can't end a search early.
"""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.alternation import Objective, alternate
from torchvol.engine.fused import run_fused
from torchvol.optim import lbfgs
from torchvol.optim.curvature import measure_hessian
from torchvol.optim.solution import Solution, Status

# Beyond this many coordinates, compiling the iteration takes longer than it saves.
_LARGEST_FUSED = 24
_PLAIN_ROUND = 500
_SHORTEST_STEP = 1e-13


@dataclass(frozen=True)
class Descent:
    """An objective with its box, (problems, 2, P), and its stopping rule.

    Attributes:
        tolerance: Stop when the predicted decrease in value is below this.
        kink_tolerance: At a kink the gradient stays large though no step helps. Such a point
            counts as converged if its predicted decrease is below this, and as failed if not.
        backend: Of the iteration itself, which can be a kernel too.
        largest_dense: With more coordinates than this, no Hessian is measured.
        dense_round: The iterations between two Hessians.
        sketch: A cheap likeness of the objective, on which to measure Hessians.
    """

    objective: Objective
    box: Tensor
    tolerance: float
    kink_tolerance: float
    backend: str
    largest_dense: int = 32
    dense_round: int = 20
    sketch: Objective | None = None

    @functools.cached_property
    def _round(self) -> "_Round":
        return _round_of(self.box.shape[2], self.box.shape[2] <= self.largest_dense)

    @functools.cached_property
    def _backend(self) -> str:
        return self.backend if self._round.is_dense and self._round.size <= _LARGEST_FUSED else "eager"

    def start(self, point: Tensor, problems: np.ndarray) -> Solution:
        """Evaluate the points (B, P). `problems` (B,) says which problem each belongs to."""
        lanes = torch.from_numpy(problems).to(point.device)
        point = point.clamp(*self.box.index_select(0, lanes).unbind(1))
        (table,) = run_fused(self._round.start, [point, *self.objective(point, lanes)], self._backend)
        return Solution(table, point.shape[1])

    def finish(self, solution: Solution, problems: np.ndarray, max_iterations: int) -> None:
        """Improve the solution in place until each row has a verdict or has used its iterations."""
        while len(rows := solution.unfinished(max_iterations)):
            self.run_round(solution, problems, rows, max_iterations=max_iterations)

    def run_round(
        self, solution: Solution, problems: np.ndarray, rows: np.ndarray, *, max_iterations: int, measure: bool = True
    ) -> None:
        """One round on the given rows, in place. Without `measure` it trusts the Hessian they hold."""
        if not len(rows):
            return
        chosen, lanes = (torch.from_numpy(array).to(self.box.device) for array in (rows, problems[rows]))
        part, box, round_, backend = solution[chosen], self.box.index_select(0, lanes), self._round, self._backend
        if round_.is_dense and measure:
            gradient = part.gradient if self.sketch is None else None
            objective = self.sketch or self.objective
            part.hessian.copy_(measure_hessian(objective, part.point, gradient, lanes, box, backend))
        longest = max(self.dense_round, round_.size) if round_.is_dense else _PLAIN_ROUND
        rules = np.array([(self.tolerance, self.kink_tolerance, max_iterations, measure, longest)]).repeat(len(rows), 0)
        given = [part.table, torch.from_numpy(rules).to(box.device)]
        value, gradient, *state, tolerance, hessian = run_fused(round_.begin, given, backend)
        evaluated, constants = (value, gradient), [tolerance, box, hessian]
        _, left, standing, _ = alternate(self.objective, round_.step, lanes, evaluated, state, constants, backend)
        (table,) = run_fused(round_.verdict, [*given, box, left, standing], backend)
        solution.table.index_copy_(0, chosen, table)


@dataclass(frozen=True)
class _Round:
    """The parts of a round, as functions that compile. Few wide tensors cost less to pass than many.

    `standing` holds the outlook, the value, the point and the gradient, and `memory` the rest of the search.
    """

    size: int
    is_dense: bool

    def start(self, point: Tensor, value: Tensor, gradient: Tensor) -> list[Tensor]:
        is_usable, none = (value.abs() + gradient.abs().sum(-1)) < torch.inf, torch.zeros_like(value)
        status = torch.where(is_usable, none + Status.MAX_ITERATIONS.value, Status.FAILED.value)
        hessian = point.new_zeros(len(point), self.size * self.is_dense, self.size * self.is_dense)
        return [Solution.of(torch.where(is_usable, value, torch.inf), status, none, point, gradient, hessian).table]

    def _allowance(self, before: Solution, rules: Tensor) -> tuple[Tensor, Tensor]:
        """The tolerance, and the iterations that this round may take."""
        tolerance = rules[:, 0] + lbfgs.NOISE * 0.01 * before.value.abs()
        return tolerance, torch.minimum(rules[:, 2] - before.iterations, rules[:, 4])

    def begin(self, table: Tensor, rules: Tensor) -> list[Tensor]:
        before = Solution(table, self.size)
        tolerance, budget = self._allowance(before, rules)
        search = lbfgs.begin(before.point, before.value, before.gradient)
        state = [search.trial.clone(), budget, *_packed(search, lbfgs.Outlook(tolerance, tolerance))]
        return [before.value, before.gradient, *state, tolerance, before.hessian]

    def step(self, value: Tensor, gradient: Tensor, *given: Tensor) -> list[Tensor]:
        """`lbfgs.iterate` and the stopping test."""
        trial, left, standing, memory, tolerance, box, hessian = given
        moves, changes = memory[:, 2:].unflatten(1, (2, lbfgs.HISTORY, self.size)).unbind(1)
        search = lbfgs.Search(*self._best(standing), trial, memory[:, 0], memory[:, 1], moves, changes)
        search, outlook = lbfgs.iterate(
            search, value, gradient, box[:, 0], box[:, 1], hessian if self.is_dense else None
        )
        room = search.radius > _SHORTEST_STEP * search.point.abs().amax(-1)
        going = (outlook.by_history > tolerance) & room & (left > 0)
        return [going, search.trial, left - 1, *_packed(search, outlook)]

    def _best(self, standing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return standing[:, 3 : 3 + self.size], standing[:, 2], standing[:, 3 + self.size :]

    def verdict(self, table: Tensor, rules: Tensor, box: Tensor, left: Tensor, standing: Tensor) -> list[Tensor]:
        before, (_, kink_tolerance, max_iterations, measured, _) = Solution(table, self.size), rules.unbind(-1)
        (tolerance, budget), (point, value, gradient) = self._allowance(before, rules), self._best(standing)
        by_history, by_preconditioner = standing[:, 0], standing[:, 1]
        iterations = before.iterations + (budget - left - 1).clamp(min=1)

        # Steps within rounding error are accepted, so they might add up to a loss.
        worse = value > before.value + lbfgs.NOISE * before.value.abs() * (before.iterations > 0)
        point = torch.where(worse[:, None], before.point, point)
        gradient = torch.where(worse[:, None], before.gradient, gradient)
        value = torch.where(worse, before.value, value)

        gain, flat = before.value - value, by_preconditioner <= 100 * tolerance
        cut_short = (iterations >= max_iterations) & (by_history > tolerance)
        still = (measured > 0) & ~cut_short & (gain <= torch.maximum(100 * tolerance, 1e-5 * kink_tolerance))
        settled = flat & (by_history <= tolerance) & ((measured == 0) | (gain <= 10 * kink_tolerance))
        converged = settled | (still & (flat | (by_preconditioner <= kink_tolerance)))
        on_bound = ((point <= box[:, 0]) | (point >= box[:, 1])).any(-1)
        status = torch.where(still, Status.FAILED.value, before.status)
        status = torch.where(converged, torch.where(on_bound, Status.BOUNDARY.value, 0 * status), status)
        return [Solution.of(value, status, iterations, point, gradient, before.hessian).table]


# Methods are the keys of their kernels, and are equal only for one and the same object.
_round_of = functools.cache(_Round)


def _packed(search: lbfgs.Search, outlook: lbfgs.Outlook) -> list[Tensor]:
    standing = [torch.stack([*outlook, search.value], -1), search.point, search.gradient]
    history = [search.moves.flatten(1), search.gradient_changes.flatten(1)]
    return [torch.cat(standing, -1), torch.cat([torch.stack([search.radius, search.stretch], -1), *history], -1)]

"""Finds each problem's best optimum from many starts, which are the lanes of one launch.

`Search` does that for any objective. `MultiStart` adds what the likelihood of one series needs: the optima of nested
models, more starts where the winner is in doubt, the removal of artefacts, and dropping the starts that fall behind.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchvol.core import Nested, dynamics_of
from torchvol.engine.backend import constant_on
from torchvol.engine.cycle import Objective
from torchvol.errors import check_count
from torchvol.fitting.candidates import SAME_OPTIMUM, Candidates
from torchvol.fitting.likelihood import Likelihood
from torchvol.optim.descent import FLOAT32_NOISE, Descent
from torchvol.optim.rounds import NEAR_IN_POINT, NEAR_IN_VALUE
from torchvol.optim.solution import Solution, Status

# In units of log-likelihood. A start's first round stops this short of an optimum, and measures the Hessian there.
_FIRST_TOLERANCE = 1e-2
_FLOAT32_TOLERANCE = 1e-4
# A descent that stalls on a kink this close to an optimum has converged.
KINK_TOLERANCE = 0.05
# A start is never dropped while it is this close behind the leader. After r rounds it may be 60 / r² further.
_CONTENDING = 2.0
_EARLY_LEAD = 60.0
# A value is about this many times its number of rows, and has the rounding error of a sum of that size.
_VALUE_PER_ROW = 2.5

# With few starts there is little to drop between rounds, so one launch takes them to the end, in longer rounds.
_FEW_STARTS = 8
_ROUND_OF_FEW = 32
# With more parameters than this, no Hessian is measured.
_LARGEST_DENSE = 256
# A winner that more starts than this have reached is not in doubt.
_CONFIRMATIONS = 3
# How often the search may go on from the variations of a better winner.
_MOST_GENERATIONS = 4

# The rounds after which each launch ends. The last is for the starts that an artefact had left behind.
_LAST_ROUNDS = (1, 2, 3, 5, 9, math.inf, math.inf)
_FEWEST_SURVIVORS = 4


@dataclass(frozen=True)
class OptimizerOptions:
    """What is asked of the search. None is the model's number, and it stops on expecting less than `tolerance`."""

    starts: int | None = None
    max_iterations: int | None = None
    tolerance: float = 1e-12

    def __post_init__(self) -> None:
        if self.starts is not None:
            check_count("starts", self.starts, 1, 100_000)
        if self.max_iterations is not None:
            check_count("max_iterations", self.max_iterations)


def descent_of(objective: Objective, likelihood: Likelihood, options: OptimizerOptions) -> Descent:
    """How to go down an objective that is made of this likelihood."""
    return Descent(
        objective,
        likelihood.box(),
        options.tolerance,
        KINK_TOLERANCE,
        options.max_iterations or likelihood.model.plan.iterations,
        likelihood.sample.backend,
        first_tolerance=_FIRST_TOLERANCE,
        takes_last_step=True,
    )


class WarmStarts(NamedTuple):
    """Descents from good guesses, for the problems at some `positions`, and which of them need no other start."""

    positions: Tensor
    solution: Solution
    is_settled: Tensor


class Search:
    """Descents on one objective, whose optima are ranked for each problem. Problems are given by their numbers."""

    def __init__(self, descent: Descent) -> None:
        self.descent = descent

    def no_candidates(self, problems: Tensor) -> Candidates:
        return Candidates.none_yet(problems, self.descent.box.new_zeros(len(problems)), self.descent.backend)

    def with_optima_from(self, candidates: Candidates, positions: Tensor, points: Tensor) -> Candidates:
        """The candidates and the optima from (n, starts, P) points, for the n problems at these positions."""
        n_starts = points.shape[1]
        owner = positions[:, None].expand(-1, n_starts).flatten()
        solution = self._descend(points, candidates.windows.index_select(0, owner))
        return candidates.with_entries(solution, owner, n_starts)

    def _descend(self, points: Tensor, problems: Tensor) -> Solution:
        """A row for each of the (n, starts, P) points."""
        return self.descent.from_points(points.flatten(0, 1), problems)

    def from_starts(self, problems: Tensor, points: Tensor, warm: WarmStarts | None = None) -> Candidates:
        """Search each problem from all its (n, starts, P) points, unless a warm start has settled it."""
        candidates = self.no_candidates(problems)
        left = candidates.positions
        if warm is not None:
            candidates = candidates.with_entries(warm.solution, warm.positions, 1)
            is_left = torch.ones_like(left, dtype=torch.bool).index_copy_(0, warm.positions, ~warm.is_settled)
            left = is_left.nonzero()[:, 0]
            points = points[left]
        return self.with_optima_from(candidates, left, points) if len(left) else candidates


class MultiStart(Search):
    """The search of one likelihood, whose windows are given by their numbers.

    Args:
        user_start: (B, P) the user's values, or NaN.
        in_float32: Whether to search in float32, if the model's objective is one kernel that can.
    """

    def __init__(
        self, likelihood: Likelihood, options: OptimizerOptions, user_start: Tensor | None, *, in_float32: bool
    ) -> None:
        plan = likelihood.model.plan
        self.likelihood = likelihood.for_search()
        self.options = options
        self.count = options.starts or plan.count
        self.has_few_optima = plan.count <= _FEW_STARTS and not likelihood.model.recursion.is_wide
        self._user_start = user_start
        self.exact = replace(
            descent_of(self.likelihood.objective(), likelihood, options),
            least_lead=_CONTENDING,
            extra_lead=_EARLY_LEAD * plan.ruggedness,
            largest_dense=_LARGEST_DENSE,
            round_length=_ROUND_OF_FEW if self.has_few_optima else Descent.round_length,
        )
        super().__init__(self.exact)
        # (B,) the rounding error of each window's values.
        self.noise = self.likelihood.rows * (FLOAT32_NOISE * _VALUE_PER_ROW)
        if in_float32 and plan.allows_float32 and self.exact.can_use_float32:
            self.descent = replace(self.exact, in_float32=True, tolerance=_FLOAT32_TOLERANCE, absolute_noise=1e-4)
        else:
            self.noise.zero_()

    @property
    def in_float32(self) -> bool:
        return self.descent.in_float32

    def in_float64(self) -> "MultiStart":
        search = copy.copy(self)
        search.descent = self.exact
        search.noise = torch.zeros_like(self.noise)
        return search

    def no_candidates(self, problems: Tensor) -> Candidates:
        return Candidates.none_yet(problems, self.noise.index_select(0, problems), self.descent.backend)

    def starts(self, count: int) -> Tensor:
        return self.likelihood.model.start_points(count, self.likelihood.sample.device)

    def multistart(self, windows: Tensor, known: dict[object, Tensor] | None = None) -> Candidates:
        """Optimize from every start in every window. Where few starts confirm the winner, twice as many more are tried.

        `known` holds the optima of nested models already found for these windows.
        """
        known = {} if known is None else known
        starts = self.starts(3 * self.count)
        points = starts[: self.count].expand(len(windows), -1, -1)
        special = [self._embedded_optimum(simpler, windows, known) for simpler in self.likelihood.model.plan.nested]
        if self._user_start is not None:
            special.append(self.likelihood[windows].point_from_start(self._user_start[windows]))
        if special:
            points = torch.cat([torch.stack(special, 1), points], 1)
        candidates = self.from_starts(windows, points)

        # A start that an outlier throws onto a bound often stays there, so such a winner needs more votes.
        # Try more starts where at most this many reached the best optimum. -1 means never.
        retry_at_votes = {
            Status.CONVERGED: min(self.count // 4, _CONFIRMATIONS),
            Status.BOUNDARY: min(self.count - 1, _CONFIRMATIONS),
            Status.MAX_ITERATIONS: -1,
            Status.FAILED: -1,
        }
        by_status = constant_on(tuple(retry_at_votes[status] for status in Status), windows.device)
        unsure = (candidates.votes <= by_status[candidates.winners.status.long()]).nonzero()[:, 0]
        if len(unsure):
            candidates = self.with_optima_from(candidates, unsure, starts[self.count :].expand(len(unsure), -1, -1))
        return self._with_variations(candidates)

    def _descend(self, points: Tensor, problems: Tensor) -> Solution:
        if not self.has_few_optima:
            return optimize_and_prune(self.descent, points, problems, self.disqualify_artefacts)
        solution = super()._descend(points, problems)
        self.disqualify_artefacts(solution, problems)
        return solution

    def _with_variations(self, candidates: Candidates) -> Candidates:
        """Go on from the model's variations of each winner, for as long as that finds a better one."""
        variations = self.likelihood.model.plan.variations
        if variations is None:
            return candidates
        is_improving = candidates.winners.value.isfinite()
        for _ in range(_MOST_GENERATIONS):
            positions = is_improving.nonzero()[:, 0]
            if not len(positions):
                break
            before = candidates
            candidates = self.with_optima_from(before, positions, variations(before.winners.point[positions]))
            is_improving = candidates.merit < before.merit - SAME_OPTIMUM
        return candidates

    def disqualify_artefacts(self, solution: Solution, problems: Tensor | None) -> None:
        """In place, fail the rows whose high likelihood is no estimate. None stands for a row for each window."""
        is_proper = (self.likelihood if problems is None else self.likelihood[problems]).is_proper(solution.point)
        solution.status.masked_fill_(~is_proper, Status.FAILED.value)

    def _embedded_optimum(self, nested: Nested, windows: Tensor, known: dict[object, Tensor]) -> Tensor:
        """(windows, P) the optima of a simpler model, as points of this one."""
        likelihood = self.likelihood[windows]
        model = likelihood.model
        simpler = dynamics_of(nested.model)
        if simpler.key not in known:
            of_simpler = Likelihood.of(simpler, likelihood.sample)
            search = MultiStart(of_simpler, self.options, None, in_float32=self.in_float32)
            candidates = search.multistart(torch.arange(len(windows), device=windows.device), known)
            known[simpler.key] = of_simpler.params_at(candidates.winners.point)
        params = simpler.space.named(known[simpler.key])
        embedded = model.plan.embed(simpler.space, model.space, params, likelihood.summary.scale)
        for group, value in nested.at.items():
            embedded.update({name: torch.full_like(embedded[name], value) for name in model.space.members(group)})
        return model.space.to_box(embedded, likelihood.summary)


def optimize_and_prune(
    descent: Descent, points: Tensor, problems: Tensor, disqualify: Callable[[Solution, Tensor], None]
) -> Solution:
    """A row for each of the (windows, starts, P) points. One that was dropped has no verdict.

    `problems` has a number for each row, and `disqualify` fails in place the rows that are artefacts.
    """
    n_starts = points.shape[1]
    solution = descent.from_points(points.flatten(0, 1), problems, last_round=_LAST_ROUNDS[0])
    rounds = 1.0
    for last_round in _LAST_ROUNDS[1:]:
        goes_on, known = _survivors(descent, solution, n_starts, rounds)
        rows = goes_on.flatten().nonzero()[:, 0]
        if not len(rows):
            break
        survivors = problems[rows]
        known = known.flatten(0, 1)[rows]
        part = descent.from_solution(solution[rows], survivors, measure=True, known=known, last_round=last_round)
        disqualify(part, survivors)
        solution.table.index_copy_(0, rows, part.table)
        rounds = last_round if last_round < math.inf else rounds
    return _with_arrivals(solution, n_starts)


def _standings(solution: Solution, n_starts: int) -> tuple[Tensor, Tensor, Solution]:
    """(windows, starts) the values, infinite for a failure; (windows,) the leaders' places; and the leaders."""
    values = torch.where(solution.status == Status.FAILED.value, math.inf, solution.value).view(-1, n_starts)
    # Of starts at one optimum, one that has converged should lead, whatever the rounding.
    place = (values - SAME_OPTIMUM * solution.converged.view(-1, n_starts)).argmin(-1)
    return values, place, solution[place + torch.arange(0, len(solution), n_starts, device=place.device)]


def _survivors(descent: Descent, solution: Solution, n_starts: int, rounds: float) -> tuple[Tensor, Tensor]:
    """(windows, starts) which go on, and (windows, starts, 2 + P) the `known` minimum that each is measured against."""
    values, place, leader = _standings(solution, n_starts)
    best = leader.value[:, None]
    max_survivors = min(n_starts, max(_FEWEST_SURVIVORS, int(n_starts / 2**rounds)))
    max_loglik_gap = descent.least_lead + descent.extra_lead / rounds**2
    gap = (values.kthvalue(max_survivors, keepdim=True).values - best).clamp(descent.least_lead, max_loglik_gap)
    is_in_touch = values <= best + gap

    # Where an artefact is ahead, the leader may be on its way to one too. So only an optimum can drop a start there.
    is_doubtful = solution.value.view(-1, n_starts).amin(-1, keepdim=True) < values.amin(-1, keepdim=True)
    best_optimum = torch.where(solution.converged.view(-1, n_starts), values, math.inf).amin(-1, keepdim=True)
    is_in_touch |= is_doubtful & (values <= best_optimum + max_loglik_gap)
    is_running = (solution.status == Status.MAX_ITERATIONS.value) & (solution.iterations < descent.max_iterations)

    is_alone = is_doubtful | (torch.arange(n_starts, device=place.device) == place[:, None])
    known_point = torch.where(is_alone[..., None], math.inf, leader.point[:, None])
    known_value = torch.where(is_doubtful, best_optimum, best).expand(-1, n_starts)[..., None]
    known = torch.cat([known_value, torch.full_like(known_value, math.inf), known_point], -1)
    return is_in_touch & is_running.view(-1, n_starts), known


def _with_arrivals(solution: Solution, n_starts: int) -> Solution:
    """A start that stopped on its way to the winner counts as having reached it."""
    values, _, leader = _standings(solution, n_starts)
    distance = (solution.point.unflatten(0, (-1, n_starts)) - leader.point[:, None]).abs().amax(-1)
    is_near = (values < leader.value[:, None] + NEAR_IN_VALUE) & (distance < NEAR_IN_POINT)
    has_arrived = is_near & leader.converged[:, None] & ~solution.converged.view(-1, n_starts)
    table = torch.where(has_arrived[..., None], leader.table[:, None], solution.table.unflatten(0, (-1, n_starts)))
    return Solution(table.flatten(0, 1), solution.size)

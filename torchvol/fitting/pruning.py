"""Descents from many starts for each window, in a few launches between which the laggards are dropped."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchvol.fitting.candidates import SAME_OPTIMUM
from torchvol.optim.descent import Descent
from torchvol.optim.rounds import NEAR_IN_POINT, NEAR_IN_VALUE
from torchvol.optim.solution import Solution, Status

# The rounds after which each launch ends. The last is for the starts that an artefact had left behind.
_LAST_ROUNDS = (1, 2, 3, 5, 9, math.inf, math.inf)
_FEWEST_SURVIVORS = 4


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

"""The search of a pooled model: one point of the box for many windows, each in its own units."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.data.staleness import MANY_ZEROS, MOST_ZEROS_IN_A_ROW_OF_A_POOL
from torchvol.engine.cycle import Objective
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.multistart import OptimizerOptions, Search, WarmStarts, descent_of
from torchvol.fitting.search import Optima
from torchvol.optim.solution import Status

# A window with one row that holds more of its sum of squares would mislead the rest.
_MOST_IN_ONE_ROW = 0.5


@dataclass(frozen=True)
class Pools:
    """Which pool each window of a likelihood belongs to. Each array is (B,).

    Attributes:
        number: The pool whose estimates it gets.
        anchor: The pool whose optimum that one starts from, which is itself or an earlier one.
        is_member: Whether its likelihood is part of the pool's.
    """

    number: np.ndarray
    anchor: np.ndarray
    is_member: np.ndarray

    @classmethod
    def of_all(cls, windows: int) -> "Pools":
        return cls(np.zeros(windows, int), np.zeros(windows, int), np.ones(windows, bool))

    def __getitem__(self, windows: np.ndarray) -> "Pools":
        return Pools(self.number[windows], self.anchor[windows], self.is_member[windows])


def is_typical(likelihood: Likelihood) -> np.ndarray:
    """(B,) false for a window that has a halt or many zeros, or whose scale is that of one outlier."""
    sample = likelihood.sample
    start = Values(dict.fromkeys(("largest", "run", "longest_run"), torch.zeros_like(likelihood.summary.scale)))
    seen, (squares, zeros) = sample.scan(_squares_and_zeros, start, None, key=_squares_and_zeros, total=True)
    trades = (zeros <= MANY_ZEROS * sample.windows.length) & (seen.longest_run <= MOST_ZEROS_IN_A_ROW_OF_A_POOL)
    return (trades & (seen.largest <= _MOST_IN_ONE_ROW * squares)).cpu().numpy()


def _squares_and_zeros(seen: Values, row: Values, _: None) -> tuple[Values, tuple[Tensor, Tensor]]:
    is_zero = (row.y == 0).double()
    run = (seen.run + 1) * is_zero
    largest = torch.maximum(seen.largest, row.y**2)
    return Values(largest=largest, run=run, longest_run=torch.maximum(seen.longest_run, run)), (row.y**2, is_zero)


def contributing(likelihood: Likelihood, pool: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """(B,) the typical members. A pool with none makes do with what it has."""
    counts = is_member & is_typical(likelihood)
    return counts | (is_member & (np.bincount(pool, counts)[pool] == 0))


def find_pooled_optima(likelihood: Likelihood, options: OptimizerOptions, pools: Pools, start: Tensor | None) -> Optima:
    """The optimum of each window's pool. Of the user's `start` (B, P), each pool takes its first window's."""
    numbers, first, pool = np.unique(pools.number, return_index=True, return_inverse=True)
    counts = contributing(likelihood, pool, pools.is_member)
    members = np.flatnonzero(counts)
    members = members[pool[members].argsort(kind="stable")]
    sizes = np.bincount(pool[members], minlength=len(numbers))
    device = likelihood.sample.device
    plan = likelihood.model.plan
    objective = _mean_over_members(likelihood.for_search().objective(), members, sizes, device)
    search = Search(descent_of(objective, likelihood, options))
    points = likelihood.model.start_points(options.starts or plan.count, device).expand(len(numbers), -1, -1)
    if start is not None:
        given = likelihood.point_from_start(start)
        points = torch.cat([given[torch.from_numpy(first).to(device), None], points], 1)
    anchor = np.where(np.isin(pools.anchor[first], numbers), pools.anchor[first], numbers)
    optima = _anchors_then_followers(search, points, numbers.searchsorted(anchor))

    of_window = torch.from_numpy(pool).to(device)
    solution = optima.solution[of_window]
    solution.status.masked_fill_(~likelihood.is_proper(solution.point), Status.FAILED.value)
    return Optima(solution, optima.votes[of_window])


def _mean_over_members(objective: Objective, members: np.ndarray, sizes: np.ndarray, device: torch.device) -> Objective:
    """The pools' objective from the windows'. `members` lists each pool's in turn. An empty pool's value is NaN."""
    windows, size, first = (torch.from_numpy(array).to(device) for array in (members, sizes, sizes.cumsum() - sizes))

    def pooled(points: Tensor, pools: Tensor) -> tuple[Tensor, Tensor]:
        count = size[pools]
        owner = torch.repeat_interleave(count)
        place = torch.arange(len(owner), device=device) + (first[pools] - count.cumsum(0) + count)[owner]
        if not len(owner):
            return points[:, 0] * torch.nan, points * torch.nan
        value, gradient = objective(points[owner], windows[place])
        sums = torch.segment_reduce(torch.cat([value[:, None], gradient], 1), "sum", lengths=count, unsafe=True)
        means = sums / count[:, None]
        return means[:, 0].contiguous(), means[:, 1:].contiguous()

    return pooled


def _anchors_then_followers(search: Search, points: Tensor, anchor: np.ndarray) -> Optima:
    """Anchors are searched from all their (pools, starts, P) points. The other pools start from their anchors."""
    anchors, source = (torch.from_numpy(array).to(points.device) for array in np.unique(anchor, return_inverse=True))
    searched = search.from_starts(anchors, points[anchors])
    solution = searched.winners[source]
    followers = torch.from_numpy(np.flatnonzero(anchor != np.arange(len(anchor)))).to(points.device)
    if len(followers):
        guesses = solution[followers]
        warm = search.descent.from_solution(guesses, followers, points=guesses.point)
        positions = torch.arange(len(followers), device=points.device)
        followed = search.from_starts(followers, points[followers], WarmStarts(positions, warm, warm.converged))
        solution.table[followers] = followed.winners.table
    return Optima(solution, searched.votes[source])

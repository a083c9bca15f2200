"""The candidate optima of a search, ranked within their windows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.optim.descent import Solution, Status

# In units of log-likelihood.
_TIED, _MET, SAME_OPTIMUM = 1e-7, 1e-4, 1e-3


@dataclass
class Field:
    """Candidate optima. Row i is for the window numbered `window[i]`, and stands for `votes[i]` starts."""

    solution: Solution
    window: Tensor
    votes: Tensor

    @classmethod
    def of(cls, solution: Solution, window: Tensor) -> "Field":
        return cls(solution, window, torch.ones_like(solution.value))

    def __getitem__(self, rows: Tensor) -> "Field":
        return Field(self.solution[rows], self.window[rows], self.votes[rows])

    def __add__(self, other: "Field") -> "Field":
        window, votes = torch.cat([self.window, other.window]), torch.cat([self.votes, other.votes])
        return Field(Solution.join(self.solution, other.solution), window, votes)

    def behind(self) -> Tensor:
        """How far each row trails its window's leader. A failed row trails any that has not failed."""
        value = self.solution.value.clamp(max=1e12) + 1e13 * (self.solution.status == Status.FAILED)
        best = value.new_full((int(self.window.max()) + 1,), torch.inf).scatter_reduce(0, self.window, value, "amin")
        return value - best[self.window]

    def _order(self) -> Tensor:
        """The rows by window and then by merit.

        Of rows that tie, the first converged one wins, so that rounding does not pick the winner.
        """
        behind = self.behind()
        tied = (behind < _TIED) & self.solution.converged
        order = torch.where(tied, -1.0, behind).argsort(stable=True)
        return order[self.window[order].argsort(stable=True)]

    def ranked(self) -> tuple["Field", Tensor]:
        """The rows in that order, and each one's rank from 0 within its window."""
        ordered = self[self._order()]
        return ordered, rank_within(ordered.window)

    def winning_rows(self) -> Tensor:
        order = self._order()
        return order[rank_within(self.window[order]) == 0]

    def winners(self) -> "Field":
        return self[self.winning_rows()]

    def without(self, known: "Field") -> "Field":
        """The converged rows whose optimum is not in a field that is sorted by window."""
        mine, theirs = pairs(self.window, known.window)
        same = (self.solution.value[mine] - known.solution.value[theirs]).abs() < SAME_OPTIMUM
        return self[self.solution.converged.index_fill(0, mine[same & known.solution.converged[theirs]], False)]

    def merged(self) -> "Field":
        """Of ranked rows, unfinished ones that have met go on as one, so that each optimum is confirmed once."""
        point, value = self.solution.point, self.solution.value
        is_near = ((value - value.roll(1)).abs() < _MET) & ((point - point.roll(1, 0)).abs().amax(-1) < 100 * _MET)
        is_running = self.solution.status == Status.MAX_ITERATIONS
        is_first = ~(is_near & is_running & is_running.roll(1) & (rank_within(self.window) > 0))
        return replace(self[is_first], votes=torch.bincount(is_first.cumsum(0) - 1, self.votes))

    def count_at_best(self) -> Tensor:
        """For each window, how many rows reached the winner."""
        return torch.bincount(self.window, self.votes * (self.behind() < 10 * SAME_OPTIMUM)).long()

    def distinct_leaders(self, most: int, within: float) -> "Field":
        """Each window's winner and its few closest rivals, each optimum once."""
        ordered, rank = self.ranked()
        value = ordered.solution.value
        rival = (value - value.roll(1) > SAME_OPTIMUM) & (ordered.behind() < within)
        leaders = ordered[(rank == 0) | (rival & ordered.solution.converged)]
        return leaders[rank_within(leaders.window) < most]


def rank_within(sorted_groups: Tensor) -> Tensor:
    position = torch.arange(len(sorted_groups), device=sorted_groups.device)
    return position - torch.searchsorted(sorted_groups, sorted_groups)


def pairs(wanted: Tensor, sorted_groups: Tensor) -> tuple[Tensor, Tensor]:
    """Every (i, j) for which wanted[i] is sorted_groups[j]."""
    first = torch.searchsorted(sorted_groups, wanted)
    owner = torch.repeat_interleave(torch.searchsorted(sorted_groups, wanted, right=True) - first)
    return owner, first[owner] + rank_within(owner)

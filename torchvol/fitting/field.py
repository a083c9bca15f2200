"""The candidate optima of a search, ranked within their windows. The books are kept on the host, in NumPy."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.optim.solution import Solution, Status

Array = np.ndarray

# In units of log-likelihood.
_TIED, _MET, SAME_OPTIMUM = 1e-7, 1e-2, 1e-3
# In the optimizer's box.
_NEAR = 0.02


@dataclass
class Field:
    """Candidate optima. Row i is for the window numbered `window[i]`, and stands for `votes[i]` starts."""

    solution: Solution
    window: Array
    votes: Array

    @classmethod
    def of(cls, solution: Solution, window: Array) -> "Field":
        return cls(solution, window, np.ones(len(window)))

    def __len__(self) -> int:
        return len(self.window)

    def __getitem__(self, rows: Array) -> "Field":
        rows = rows.nonzero()[0] if rows.dtype == bool else rows
        return Field(self.solution[self.on_device(rows)], self.window[rows], self.votes[rows])

    def __add__(self, other: "Field") -> "Field":
        window, votes = np.concatenate([self.window, other.window]), np.concatenate([self.votes, other.votes])
        return Field(self.solution + other.solution, window, votes)

    def on_device(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.solution.table.device)

    @property
    def value(self) -> Array:
        return self.solution.on_host()[0]

    @property
    def status(self) -> Array:
        return self.solution.on_host()[1]

    @property
    def converged(self) -> Array:
        return self.status <= Status.BOUNDARY

    def behind(self) -> Array:
        """How far each row trails its window's leader. A failed row trails any that has not failed."""
        value, status, _ = self.solution.on_host()
        value = np.minimum(value, 1e12) + 1e13 * (status == Status.FAILED)
        best = np.full(self.window.max() + 1, np.inf)
        np.minimum.at(best, self.window, value)
        return value - best[self.window]

    def order(self) -> tuple[Array, Array, Array]:
        """The rows by window and then by merit, with each one's rank from 0 in its window, and its deficit.

        Of rows that tie, the first converged one wins, so that rounding does not pick the winner.
        """
        behind = self.behind()
        order = np.lexsort((np.where((behind < _TIED) & self.converged, -1.0, behind), self.window))
        return order, rank_within(self.window[order]), behind[order]

    def winning_rows(self) -> Array:
        order, rank, _ = self.order()
        return order[rank == 0]

    def winners(self) -> "Field":
        return self[self.winning_rows()]

    def without(self, known: "Field") -> "Field":
        """The converged rows whose optimum is not in a field that is sorted by window."""
        mine, theirs = pairs(self.window, known.window)
        with np.errstate(invalid="ignore"):
            same = np.abs(self.value[mine] - known.value[theirs]) < SAME_OPTIMUM
        is_new = self.converged
        is_new[mine[same & known.converged[theirs]]] = False
        return self[is_new]

    def merged(self, ranked: Array) -> "Field":
        """These rows, of which unfinished ones that have met go on as one, so that each optimum is confirmed once."""
        value, status, _ = self.solution.on_host()
        value, is_running, window = value[ranked], status[ranked] == Status.MAX_ITERATIONS, self.window[ranked]
        point = self.solution.point.cpu().numpy()[ranked]
        with np.errstate(invalid="ignore"):
            has_met = (np.abs(value[1:] - value[:-1]) < _MET) & (np.abs(point[1:] - point[:-1]).max(-1) < _NEAR)
        is_first = np.ones(len(ranked), bool)
        is_first[1:] = ~(has_met & is_running[1:] & is_running[:-1] & (window[1:] == window[:-1]))
        return replace(self[ranked[is_first]], votes=np.bincount(is_first.cumsum() - 1, self.votes[ranked]))

    def count_at_best(self) -> Array:
        """For each window, how many rows reached the winner."""
        return np.bincount(self.window, self.votes * (self.behind() < 10 * SAME_OPTIMUM)).astype(np.int64)

    def distinct_leaders(self, most: int, within: float) -> "Field":
        """Each window's winner and its few closest rivals, each optimum once."""
        order, rank, behind = self.order()
        rival = (behind - np.roll(behind, 1) > SAME_OPTIMUM) & (behind < within) & self.converged[order]
        leaders = order[(rank == 0) | rival]
        return self[leaders[rank_within(self.window[leaders]) < most]]


def rank_within(sorted_groups: Array) -> Array:
    return np.arange(len(sorted_groups)) - sorted_groups.searchsorted(sorted_groups)


def pairs(wanted: Array, sorted_groups: Array) -> tuple[Array, Array]:
    """Every (i, j) for which wanted[i] is sorted_groups[j]."""
    first = sorted_groups.searchsorted(wanted)
    owner = np.arange(len(wanted)).repeat(sorted_groups.searchsorted(wanted, "right") - first)
    return owner, first[owner] + rank_within(owner)

"""The best few distinct optima of each window. One kernel ranks new candidates among them, with a window to a lane."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchvol.engine import tree
from torchvol.engine.backend import constant_on
from torchvol.engine.single_pass import Scan, SinglePass
from torchvol.engine.windows import Extent, Windows
from torchvol.optim.solution import Solution, Status

# In units of log-likelihood.
SAME_OPTIMUM = 1e-3
_TIED = 1e-7
_AT_BEST = 1e-2

_KEPT = 8
# The columns of a place in a window's ranking. A candidate's merit is its value, but a failed one trails all others.
_MERIT, _ROW, _VOTES, _CONVERGED = range(4)
_WORST_VALUE = 1e12
_FAILURE = 1e13
_VACANT = 1e15


class _Standing(NamedTuple):
    """How the candidates of n windows stand.

    Attributes:
        ranking: (n, places, 4), best first.
        gap: (n, places) how far each is behind the winner. It is infinite for any other that has not converged.
        votes: (n,) how many candidates reached the winner.
    """

    ranking: Tensor
    gap: Tensor
    votes: Tensor


@dataclass(frozen=True)
class Candidates:
    """The candidate optima of n windows.

    Attributes:
        windows: (n,) their numbers in the likelihood.
        noise: (n,) the rounding error of their values.
        entries: Every candidate that was entered, in parts.
    """

    windows: Tensor
    noise: Tensor
    backend: str
    entries: tuple[Solution, ...]
    _standing: _Standing
    # 0 to n.
    _numbers: Tensor

    @classmethod
    def none_yet(cls, windows: Tensor, noise: Tensor, backend: str) -> "Candidates":
        ranking = constant_on(((_VACANT, 0, 0, 0),) * _KEPT, windows.device).expand(len(windows), -1, -1)
        standing = _Standing(ranking, ranking[..., _MERIT], ranking[:, 0, _VOTES])
        return cls(windows, noise, backend, (), standing, torch.arange(len(windows) + 1, device=windows.device))

    @property
    def positions(self) -> Tensor:
        """(n,) 0 to n - 1."""
        return self._numbers[:-1]

    @property
    def count(self) -> int:
        """How many were entered."""
        return sum(map(len, self.entries))

    @property
    def rows(self) -> Tensor:
        """(n, places) the number of the entry in each place."""
        return self._standing.ranking[..., _ROW]

    @property
    def merit(self) -> Tensor:
        """(n,) of each winner. Lower is better."""
        return self._standing.ranking[:, 0, _MERIT]

    @property
    def votes(self) -> Tensor:
        return self._standing.votes

    def is_contending(self, most: int, within: float) -> Tensor:
        """(n, most) true for the winner, and for its closest rivals that converged."""
        return self._standing.gap[:, :most] < within

    @functools.cached_property
    def _all_entries(self) -> Solution:
        if len(self.entries) == 1:
            return self.entries[0]
        return Solution(torch.cat([part.table for part in self.entries]), self.entries[0].size)

    def at(self, position: Tensor, place: Tensor) -> Solution:
        return self._all_entries[self.rows[position, place].long()]

    @functools.cached_property
    def winners(self) -> Solution:
        return self._all_entries[self.rows[:, 0].long()]

    def with_entries(self, entries: Solution, owner: Tensor, most: int) -> "Candidates":
        """Rank more entries, at `most` so many for a window. `owner` has their windows' positions, in rising order."""
        bounds = torch.searchsorted(owner.contiguous(), self._numbers)
        first = bounds[:-1]
        runs = Windows(torch.zeros_like(first), first, bounds.diff(), True, Extent(0, len(entries), 1, 0, most))
        first_row = first.double().add_(self.count)
        arguments = self._standing.ranking, first_row, self.noise
        standing = SinglePass(_ranked, _ranked)(arguments, entries.table[:, None, :2], runs, self.backend)[0]
        return replace(self, entries=(*self.entries, entries), _standing=standing)

    def __add__(self, other: "Candidates") -> "Candidates":
        """The candidates of both lists of windows."""
        standing = tree.map_leaves(lambda *parts: torch.cat(parts), self._standing, other._standing)
        standing.ranking[len(self.windows) :, :, _ROW] += self.count
        windows = torch.cat([self.windows, other.windows])
        joined = Candidates.none_yet(windows, torch.cat([self.noise, other.noise]), self.backend)
        return replace(joined, entries=self.entries + other.entries, _standing=standing)


def _ranked(scan: Scan, ranking: Tensor, first_row: Tensor, noise: Tensor) -> _Standing:
    ranking = scan(_enter, (ranking, first_row), noise)[0][0]
    merit, _, votes, converged = ranking.unbind(-1)
    gap = merit - merit[:, :1]
    of_rivals = torch.where(converged > 0, gap, torch.inf)[:, 1:]
    return _Standing(ranking, torch.cat([gap[:, :1], of_rivals], -1), (votes * (gap < _AT_BEST)).sum(-1))


def _enter(carry: tuple[Tensor, Tensor], entry: Tensor, noise: Tensor) -> tuple[tuple, tuple]:
    """Put one candidate, given by its value and status, into a ranking.

    Of candidates at one optimum the first that converged stands for all, so that rounding does not pick the winner.
    One that has not converged is kept only while it leads.
    """
    ranking, row = carry
    value, status = entry.unbind(-1)
    merit = value.clamp(max=_WORST_VALUE) + _FAILURE * (status == Status.FAILED.value).to(value.dtype)
    converged = (status <= Status.BOUNDARY.value).to(value.dtype)
    new = torch.stack([merit, row, torch.ones_like(row), converged], -1)[:, None]
    lead = ranking[..., _MERIT] - merit[:, None]

    is_same = lead.abs() < (2 * noise[:, None]).clamp(min=SAME_OPTIMUM)
    is_same = is_same & (is_same.to(value.dtype).cumsum(-1) == 1)
    soundness = converged[:, None] - ranking[..., _CONVERGED]
    is_better = (soundness > 0) | ((soundness == 0) & (lead > noise[:, None].clamp(min=_TIED)))
    merged = list(torch.where((is_same & is_better)[..., None], new, ranking).unbind(-1))
    merged[_VOTES] = ranking[..., _VOTES] + is_same

    is_beaten = lead > 0
    is_first_beaten = is_beaten & ~torch.cat([torch.zeros_like(is_beaten[:, :1]), is_beaten[:, :-1]], 1)
    displaces_leader = is_beaten[:, 0] & (ranking[:, 0, _CONVERGED] == 0)
    moved_down = tree.where(displaces_leader, ranking, torch.cat([new, ranking[:, :-1]], 1))
    inserted = torch.where(is_first_beaten[..., None], new, torch.where(is_beaten[..., None], moved_down, ranking))
    is_inserted = ~is_same.any(-1) & ((converged > 0) | is_beaten[:, 0])
    return (tree.where(is_inserted, inserted, torch.stack(merged, -1)), row + 1), (None, None)

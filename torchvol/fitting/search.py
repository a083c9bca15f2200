"""Each window's best optimum: searched for in float32, finished in float64, and found again if float32 went astray.

Rolling windows start from the optima of earlier windows, and optima only ever pass forward in time.

An anchor is a window that gets the full search. The windows after it, its followers, start from its optima. Each only
tracks the optimum that it starts from, and another can rise beside it. So some followers are also probed from fresh
starts, and what those find is passed on to the windows after them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine.backend import constant_on
from torchvol.engine.fused import run_fused
from torchvol.fitting.candidates import Candidates
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.multistart import MultiStart, OptimizerOptions
from torchvol.optim.descent import snapped_to_bounds
from torchvol.optim.solution import Solution

# In units of log-likelihood. A float32 search is not trusted if its value or its optimum is off by more than this.
_MOST_ERROR = 0.02
_TIED = 1e-7

# A shock is a jump of this size in the root of what a follower gains. Probes come so many windows after it.
_SHOCK = 0.3
_AFTER_SHOCK = (0, 3, 10)
# Otherwise a few starts are tried at intervals. Where the optima are few, only those that begin this close behind.
_STARTS_PROBED = 4
_PROBE_SPACING = 6
_PROBE_REACH = 15.0
_SECONDARY_SPACING = 8


class Optima(NamedTuple):
    """A row for each window, and (B,) how many starts reached it."""

    solution: Solution
    votes: Tensor


def find_optima(likelihood: Likelihood, options: OptimizerOptions, anchor: np.ndarray, start: Tensor | None) -> Optima:
    """Each window's best optimum. `anchor` (B,) names the window it starts from, and `start` (B, P) is the user's."""
    search = MultiStart(likelihood, options, start, in_float32=True)
    rough = _search(search, np.arange(len(anchor)), anchor)
    if not search.in_float32:
        return rough
    finished = search.exact.refined(rough.solution)
    search.disqualify_artefacts(finished, None)
    arguments = rough.solution.scalars, finished.scalars, search.noise
    astray = run_fused(_has_gone_astray, _has_gone_astray, arguments, likelihood.sample.backend).nonzero()[:, 0]
    if not len(astray):
        return Optima(finished, rough.votes)

    windows = astray.cpu().numpy()
    again = _search(search.in_float64(), windows, np.where(np.isin(anchor[windows], windows), anchor[windows], windows))
    first = finished[astray]
    stands = first.converged & ~(again.solution.converged & (again.solution.value < first.value + _TIED))
    finished.table.index_copy_(0, astray, torch.where(stands[:, None], first.table, again.solution.table))
    return Optima(finished, rough.votes.index_copy(0, astray, again.votes))


def _search(search: MultiStart, windows: np.ndarray, anchor: np.ndarray) -> Optima:
    """The winners of these windows, in their order."""
    parts = search_windows(search, windows, anchor)
    if len(windows) == (anchor == windows).sum():
        return Optima(parts[0].winners, parts[0].votes)
    order = torch.cat([part.windows for part in parts]).argsort()
    table = torch.cat([part.winners.table for part in parts]).index_select(0, order)
    votes = torch.cat([part.votes for part in parts]).index_select(0, order)
    return Optima(Solution(table, parts[0].winners.size), votes)


def _has_gone_astray(of_search: Tensor, of_finish: Tensor, noise: Tensor) -> Tensor:
    """(B,) 1 where float64 fails to confirm the optimum or its value, or float32 is too coarse to rank optima."""
    rough = Solution(of_search, 0)
    finished = Solution(of_finish, 0)
    error = torch.maximum((finished.first_value - rough.value).abs(), finished.first_value - finished.value)
    is_confirmed = (torch.maximum(error, noise) < _MOST_ERROR) & rough.converged & finished.converged
    return (~is_confirmed).double()


class _Rivals(NamedTuple):
    """How many optima are passed on, and how far behind the winner they may be."""

    most: int
    within: float


_OF_AN_ANCHOR = _Rivals(8, 10.0)
_OF_A_SECONDARY_ANCHOR = _Rivals(3, 1.5)


class _Followers(NamedTuple):
    """What the schedule says of n followers, each (n,).

    Attributes:
        windows, source: Their numbers, and those of the windows that they start from.
        source_position: Where each one's source stands among the known candidates.
        first_sibling: The position of the first follower of the same source.
        is_first, is_due: 1 where a follower is that one, and where it is its turn to be probed. Else 0.
    """

    windows: Tensor
    source: Tensor
    source_position: Tensor
    first_sibling: Tensor
    is_first: Tensor
    is_due: Tensor


def search_windows(search: MultiStart, windows: np.ndarray, anchor: np.ndarray) -> list[Candidates]:
    """The candidates of these windows, in parts. Each window starts from its `anchor`, or is its own.

    Where a model has many optima, secondary anchors follow many of an anchor's, and hand the few that are still in
    contention to the windows just after them.
    """
    sources = windows[anchor == windows]
    candidates = search.multistart(torch.from_numpy(sources).to(search.likelihood.sample.device))
    if len(sources) == len(windows):
        return [candidates]
    source = anchor
    rivals = _OF_AN_ANCHOR
    if not search.has_few_optima:
        secondary = windows - (windows - anchor) % _SECONDARY_SPACING
        is_secondary = (secondary == windows) & (anchor != windows)
        if is_secondary.any():
            followers = _schedule(search, sources, windows[is_secondary], anchor[is_secondary])
            candidates += _follow(search, candidates, followers, rivals)
            sources = np.concatenate([sources, windows[is_secondary]])
        source = np.where(np.isin(secondary, sources), secondary, anchor)
        rivals = _OF_A_SECONDARY_ANCHOR
    is_follower = source != windows
    if not is_follower.any():
        return [candidates]
    followers = _schedule(search, sources, windows[is_follower], source[is_follower])
    return [candidates, _follow(search, candidates, followers, rivals)]


def _probe_spacing(search: MultiStart) -> int:
    return _PROBE_SPACING if search.has_few_optima else 3 * _SECONDARY_SPACING


def _schedule(search: MultiStart, sources: np.ndarray, windows: np.ndarray, source: np.ndarray) -> _Followers:
    """The followers that these `windows` are, each with its `source` among the `sources`."""
    position_of = np.empty(sources.max() + 1, np.int64)
    position_of[sources] = np.arange(len(sources))
    is_first = np.diff(source, prepend=-1) != 0
    first_sibling = np.maximum.accumulate(np.arange(len(source)) * is_first)
    is_due = (windows - source) % _probe_spacing(search) == 0
    table = np.array([windows, source, position_of[source], first_sibling, is_first, is_due], dtype=np.int64)
    return _Followers(*torch.from_numpy(table).to(search.likelihood.sample.device))


def _follow(search: MultiStart, known: Candidates, followers: _Followers, rivals: _Rivals) -> Candidates:
    is_start = known.is_contending(*rivals).index_select(0, followers.source_position)
    candidates = _warm_start(
        search, search.no_candidates(followers.windows), known, followers.source_position, is_start
    )
    before_probes = candidates.count
    candidates = _probe(search, candidates, followers)

    # Each follower hears from the last one before it, of the same source, whose probes found something.
    is_news = candidates.is_contending(*rivals) & (candidates.rows[:, : rivals.most] >= before_probes)
    has_news, informant = is_news.any(-1).cummax(0)
    is_told = has_news & (informant >= followers.first_sibling) & (informant < candidates.positions)
    candidates = _warm_start(
        search, candidates, candidates, informant, is_news.index_select(0, informant) & is_told[:, None]
    )
    if _defers_checks(search):
        return candidates

    lost = (~candidates.winners.converged).nonzero()[:, 0]
    if not len(lost):
        return candidates
    afresh = search.multistart(followers.windows[lost])
    position, place = afresh.is_contending(*rivals).nonzero().unbind(-1)
    return candidates.with_entries(afresh.at(position, place), lost[position], rivals.most)


def _defers_checks(search: MultiStart) -> bool:
    """With few optima, artefacts and failures are rare, and can wait for the float64 finish to find them."""
    return search.in_float32 and search.has_few_optima


def _warm_start(
    search: MultiStart, candidates: Candidates, known: Candidates, source: Tensor, is_start: Tensor
) -> Candidates:
    """Add the optima reached from `known` ones: for window i, the places `is_start[i]` of the window `source[i]`."""
    owner, place = is_start.nonzero().unbind(-1)
    if not len(owner):
        return candidates
    position = source.index_select(0, owner)
    optimum = known.at(position, place)
    problems = candidates.windows.index_select(0, owner)
    points = _carried_over(search, optimum.point, known.windows.index_select(0, position), problems)
    descent = replace(search.descent, max_iterations=max(1, search.descent.max_iterations // 4))
    solution = descent.from_solution(optimum, problems, points=points)
    return _entered(search, candidates, solution, owner, problems, is_start.shape[1])


def _entered(
    search: MultiStart, candidates: Candidates, solution: Solution, owner: Tensor, problems: Tensor, most: int
) -> Candidates:
    if not _defers_checks(search):
        search.disqualify_artefacts(solution, problems)
    return candidates.with_entries(solution, owner, most)


def _carried_over(search: MultiStart, points: Tensor, old_windows: Tensor, new_windows: Tensor) -> Tensor:
    """The same parameters as points of other windows, each of which has units of its own."""
    likelihood = search.likelihood
    space = likelihood.model.space

    def convert(point: Tensor, old: Values, new: Values, box: Tensor) -> Tensor:
        return snapped_to_bounds(point, box, space.to_box(space.from_box(point, old), new))

    box = likelihood.box().expand(len(points), -1, -1)
    arguments = points, likelihood.summary_of(old_windows), likelihood.summary_of(new_windows), box
    return run_fused(convert, (likelihood.model.key, "carried over"), arguments, likelihood.sample.backend)


def _probe(search: MultiStart, candidates: Candidates, followers: _Followers) -> Candidates:
    """Add the optima from a few fresh starts in some windows. A start that only leads back to the winner stops."""
    is_shock, target = _shocks_and_targets(search, candidates.winners, followers)
    # The optima move again as the rows after a shock come in.
    last_shock = (followers.windows * is_shock).cummax(0).values
    is_after_shock = torch.isin(followers.windows - last_shock, constant_on(_AFTER_SHOCK, is_shock.device))
    is_after_shock &= last_shock > followers.source
    probed = torch.logical_or(is_after_shock, followers.is_due).nonzero()
    if not len(probed):
        return candidates
    target[:, 1].masked_fill_(is_after_shock, math.inf)

    n_starts = min(_STARTS_PROBED, search.count)
    owner = probed.expand(-1, n_starts).flatten()
    problems = candidates.windows.index_select(0, owner)
    points = search.starts(search.count)
    if search.count == n_starts:
        points = points.repeat(len(probed), 1)
    else:
        # The starts take turns by where the window ends, so a window gets the same ones in any batch.
        windows = search.likelihood.sample.windows
        end = (windows.start + windows.length).index_select(0, problems).view(-1, n_starts)
        numbers = torch.arange(n_starts, device=end.device) + n_starts * (end + end // _probe_spacing(search))
        points = points.index_select(0, numbers.flatten() % search.count)
    descent = replace(search.descent, extra_lead=0.0)
    solution = descent.from_points(points, problems, known=target.index_select(0, owner))
    return _entered(search, candidates, solution, owner, problems, n_starts)


def _shocks_and_targets(search: MultiStart, winners: Solution, followers: _Followers) -> tuple[Tensor, Tensor]:
    """(n,) 1 where a follower's gain jumps, and (n, 2 + P) its winner as the `known` minimum of a routine probe."""
    # The errors of a row's values move together, so an ordinary gain grows with the square of their number.
    least_jump = _SHOCK * search.likelihood.model.recursion.values_per_row
    reach = _PROBE_REACH if search.has_few_optima else math.inf

    def drift(table: Tensor) -> Tensor:
        solution = Solution(table, 0)
        return torch.where(solution.converged, solution.first_value - solution.value, 1e6).clamp(min=0).sqrt()

    def judge(table: Tensor, table_before: Tensor, is_first: Tensor) -> tuple[Tensor, Tensor]:
        winner = Solution(table, winners.size)
        is_shock = (drift(table) - torch.where(is_first > 0, 0.0, drift(table_before))).abs() > least_jump
        value = torch.where(winner.converged, winner.value, math.inf)[:, None]
        return is_shock.double(), torch.cat([value, torch.full_like(value, reach), winner.point], -1)

    arguments = winners.without_hessian, winners.scalars.roll(1, 0), followers.is_first.double()
    return run_fused(judge, (_shocks_and_targets, least_jump, reach), arguments, search.likelihood.sample.backend)

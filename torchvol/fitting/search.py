"""Each window's best optimum: searched for in float32, finished in float64, and found again if float32 went astray."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.fused import run_fused
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.multistart import MultiStart
from torchvol.fitting.options import OptimizerOptions
from torchvol.fitting.warm_start import search_windows
from torchvol.optim.solution import Solution

# In units of log-likelihood. A float32 search is not trusted if its value or its optimum is off by more than this.
_MOST_ERROR = 0.02
_TIED = 1e-7


class Optima(NamedTuple):
    """A row for each window, and (B,) how many starts reached it."""

    solution: Solution
    votes: Tensor


def find_optima(likelihood: Likelihood, options: OptimizerOptions, anchor: np.ndarray, start: Tensor | None) -> Optima:
    """`anchor` (B,) names the window that each one starts from. `start` (B, P) has the user's values, or NaN."""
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
    """In the order of the windows."""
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

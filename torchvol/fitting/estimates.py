"""Estimates with a status for every window, whatever is wrong with it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine import tree
from torchvol.engine.fused import run_fused
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.multistart import OptimizerOptions
from torchvol.fitting.pooling import Pools, find_pooled_optima
from torchvol.fitting.search import find_optima
from torchvol.optim.solution import Status

STATUSES = (*(status.name.lower() for status in Status), "too_short", "constant", "carried", "fallback")
GOOD_STATUSES = STATUSES[:2]
# Of a backtest's forecasts.
EVALUATED_STATUSES = (*GOOD_STATUSES, "carried", "fallback")
TOO_SHORT, CONSTANT, CARRIED = map(STATUSES.index, ("too_short", "constant", "carried"))


@dataclass
class Estimates:
    params: Tensor  # (B, P), NaN where there are none
    status: Tensor  # (B,) positions in STATUSES
    iterations: Tensor  # (B,) of the winning start
    starts_at_best: Tensor  # (B,)

    @classmethod
    def given(cls, params: Tensor, status: Tensor) -> "Estimates":
        return cls(params, status, torch.zeros_like(status), torch.zeros_like(status))

    @classmethod
    def of_table(cls, table: Mapping[str, np.ndarray], device: torch.device) -> "Estimates":
        """The estimates in a table with the `params` and `status` of earlier fits."""
        return cls.given(*(torch.tensor(table[name], device=device) for name in ("params", "status")))

    def __getitem__(self, rows: Tensor) -> "Estimates":
        return Estimates(*(values[rows] for values in vars(self).values()))

    def put(self, rows: Tensor, others: "Estimates") -> None:
        """Replace the rows so numbered."""
        for mine, theirs in zip(vars(self).values(), vars(others).values(), strict=True):
            mine.index_copy_(0, rows, theirs)

    @property
    def usable(self) -> Tensor:
        """(B,) whether a forecast may be made from them."""
        return self.status <= Status.MAX_ITERATIONS


def status_names(status: Tensor) -> np.ndarray:
    return np.array(STATUSES, dtype=object)[status.cpu().numpy()]


def screen(likelihood: Likelihood) -> np.ndarray:
    """(B,) statuses before any search: converged stands for a window that is fit to be tried."""
    summary = likelihood.summary
    observations = summary.rows if "rows" in summary else likelihood.sample.windows.length
    scale, count = torch.stack([summary.scale, observations]).cpu().numpy()
    status = np.where(scale == 0, CONSTANT, np.where(np.isfinite(scale), Status.CONVERGED, Status.FAILED))
    return np.where(count < likelihood.model.fewest_observations, TOO_SHORT, status)


def estimate(
    likelihood: Likelihood,
    options: OptimizerOptions,
    anchor: np.ndarray | None = None,
    start: Tensor | None = None,
    pools: Pools | None = None,
) -> Estimates:
    """Maximize each window's likelihood. `anchor` (B,) names an earlier window whose optima each one starts from.

    `start` (B, P) are the user's own start values, with NaN for those not given. A pooled model goes by `pools`, and by
    default has all the windows in one.
    """
    status = screen(likelihood)
    is_sound = status == Status.CONVERGED
    anchor = np.arange(len(status)) if anchor is None else anchor
    pools = pools or Pools.of_all(len(status))
    has_parameters = bool(likelihood.model.space.parameters)
    if is_sound.all() and has_parameters:
        return _estimate_sound(likelihood, options, anchor, start, pools)

    device = likelihood.sample.device
    params = likelihood.summary.scale.new_full((len(likelihood), len(likelihood.model.space)), torch.nan)
    estimates = Estimates.given(params, torch.from_numpy(status).to(device))
    if is_sound.any() and has_parameters:
        sound = np.flatnonzero(is_sound)
        lanes = torch.from_numpy(sound).to(device)
        anchor = sound.searchsorted(np.where(is_sound[anchor[sound]], anchor[sound], sound))
        estimates.put(lanes, _estimate_sound(likelihood[lanes], options, anchor, tree.take(start, lanes), pools[sound]))
    return estimates


def _estimate_sound(
    likelihood: Likelihood, options: OptimizerOptions, anchor: np.ndarray, start: Tensor | None, pools: Pools
) -> Estimates:
    model = likelihood.model
    space = model.space
    if model.plan.is_solved and not space.held:
        solved = likelihood.params_at(model.start_points(1, likelihood.sample.device).expand(len(likelihood), -1))
        zeros = torch.zeros_like(likelihood.sample.windows.length)
        status = zeros.masked_fill(likelihood.is_at_edge(solved), Status.BOUNDARY.value)
        return Estimates(solved, status, zeros, zeros + 1)

    def params_of(point: Tensor, value: Tensor, summary: Values) -> Tensor:
        return torch.where(value[:, None] < torch.inf, space.stacked(space.from_box(point, summary)), torch.nan)

    if model.plan.is_shared:
        best, votes = find_pooled_optima(likelihood, options, pools, start)
    else:
        best, votes = find_optima(likelihood, options, anchor, start)
    arguments = best.point, best.value, likelihood.summary
    params = run_fused(params_of, (model.key, "params"), arguments, likelihood.sample.backend)
    # A value that is held for one regime or factor must stay with its number.
    if not any(len(space.members(p.group)) > 1 for p in space.parameters if p.name in space.held):
        named = space.named(params)
        ordered = model.recursion.in_standard_order(named, likelihood.summary, likelihood.sample)
        params = params if ordered is named else space.stacked(ordered)
    status = best.status.long()
    if model.plan.has_edges:
        status.masked_fill_(best.converged & likelihood.is_at_edge(params), Status.BOUNDARY.value)
    estimates = Estimates(params, status, best.iterations.long(), votes.long())
    if model.plan.narrower and len(failed := (~best.converged).nonzero()[:, 0]):
        again = estimate(replace(likelihood[failed], model=model.narrowed()), options)
        is_mended = again.status <= Status.BOUNDARY
        estimates.put(failed[is_mended], again[is_mended])
    return estimates

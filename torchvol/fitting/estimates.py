"""Estimates with a status for every window, whatever is wrong with it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.search import Effort, Search
from torchvol.fitting.seeding import follow
from torchvol.optim.solution import Status

STATUSES = (*(status.name.lower() for status in Status), "too_short", "constant", "carried")
GOOD_STATUSES = STATUSES[:2]
# Of a backtest's forecasts.
SCORED_STATUSES = (*GOOD_STATUSES, "carried")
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

    @property
    def usable(self) -> Tensor:
        """(B,) whether a forecast may be made from them."""
        return self.status <= Status.MAX_ITERATIONS


def status_names(status: Tensor) -> np.ndarray:
    return np.array(STATUSES, dtype=object)[status.cpu().numpy()]


def screen(likelihood: Likelihood) -> Tensor:
    """(B,) statuses before any search: converged stands for a window that is fit to be tried."""
    scale = likelihood.summary.scale
    status = torch.where(scale == 0, CONSTANT, torch.where(scale.isfinite(), Status.CONVERGED, Status.FAILED))
    observations = likelihood.summary.get("rows", likelihood.sample.windows.length)
    return torch.where(observations < likelihood.model.fewest_observations, TOO_SHORT, status)


def estimate(
    likelihood: Likelihood, effort: Effort, anchor: np.ndarray | None = None, start: Tensor | None = None
) -> Estimates:
    """Maximize each window's likelihood. `anchor` (B,) names an earlier window to seed each one from.

    `start` (B, P) are the user's own start values, with NaN for those not given.
    """
    model, status = likelihood.model, screen(likelihood)
    params = likelihood.summary.scale.new_full((len(likelihood), len(model.space)), torch.nan)
    estimates = Estimates.given(params, status)
    is_sound = status.cpu().numpy() == Status.CONVERGED
    if not len(sound := is_sound.nonzero()[0]) or not model.space.parameters:
        return estimates

    lanes = torch.from_numpy(sound).to(status.device)
    likelihood = likelihood if is_sound.all() else likelihood[lanes]
    if model.plan.is_solved and not model.space.pinned:
        solved = likelihood.params_at(model.start_points(1).to(status.device).expand(len(lanes), -1))
        estimates.params.index_copy_(0, lanes, solved)
        estimates.starts_at_best.index_fill_(0, lanes, 1)
        return estimates
    anchor = sound if anchor is None else np.where(is_sound[anchor[sound]], anchor[sound], sound)
    field = follow(Search(likelihood, effort, None if start is None else start[lanes]), sound.searchsorted(anchor))
    best = field.winners().solution
    found = model.space.from_box(best.point, likelihood.summary)
    # A value that is held for one regime or factor must stay with its number.
    if not any(len(model.space.members(p.group)) > 1 for p in model.space.parameters if p.name in model.space.pinned):
        found = model.recursion.in_standard_order(found, likelihood.summary, likelihood.sample)
    params = model.space.stacked(found)
    estimates.params.index_copy_(0, lanes, torch.where(best.value[:, None] < torch.inf, params, torch.nan))
    at_edge = best.converged & likelihood.is_at_edge(params)
    estimates.status.index_copy_(0, lanes, best.status.long().masked_fill_(at_edge, Status.BOUNDARY.value))
    estimates.iterations.index_copy_(0, lanes, best.iterations.long())
    estimates.starts_at_best.index_copy_(0, lanes, field.on_device(field.count_at_best()))
    if model.plan.narrower and not best.converged.all():
        again = estimate(replace(likelihood[~best.converged], model=model.narrowed()), effort)
        mended = again.status <= Status.BOUNDARY
        for mine, theirs in zip(vars(estimates).values(), vars(again).values(), strict=True):
            mine[lanes[~best.converged][mended]] = theirs[mended]
    return estimates

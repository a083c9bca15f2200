"""The second step: a, b and nu for windows of standardized residuals, and their standard errors."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.backend import constant_on
from torchvol.fitting.multistart import KINK_TOLERANCE, Search, WarmStarts
from torchvol.fitting.standard_errors import Information
from torchvol.models.dcc.likelihoods import FullLikelihood, GroupLikelihood
from torchvol.models.dcc.recursion import DCCSpec
from torchvol.models.dcc.window import ResidualWindow
from torchvol.optim.descent import Descent
from torchvol.optim.solution import Solution, Status

# The most series for which "auto" means the full likelihood, whose b is biased in many, and that a kernel takes.
_MOST_FOR_FULL = 6
# In units of log-likelihood. That for many pairs is a 200th of a standard error.
_TOLERANCE = 1e-10
_ROUGH_TOLERANCE = 1e-2
_MANY_PAIRS_TOLERANCE = 1e-5
_MOST_ITERATIONS = 400
_FEW_PAIRS = 25
_STEP = 1e-6
FAILURES = {
    Status.MAX_ITERATIONS.value: "the search for the correlations ran out of iterations",
    Status.FAILED.value: "the correlations failed: no sound margins share enough dates, or the search stalled",
}


def method_for(model: DCCSpec, window: ResidualWindow) -> str:
    series = window.distinct.shape[-1]
    if series < 2 or (model.method == "auto" and series <= _MOST_FOR_FULL):
        return "full"
    return "composite" if model.method == "auto" else model.method


def _likelihood(model: DCCSpec, windows: ResidualWindow, backend: str) -> GroupLikelihood | FullLikelihood:
    """The objective for a batch of windows."""
    if method_for(model, windows) == "composite":
        return GroupLikelihood.of(model, windows.z, windows.rows, windows.pairs(), None, backend)
    path = windows.path(model.law(windows.z.new_zeros(len(windows.z), len(model.space))), backend).among(
        windows.distinct
    )
    series = windows.distinct.shape[-1]
    if series <= _MOST_FOR_FULL and not (windows.has_gaps and windows.fitted_z.isnan().any()):
        members = torch.arange(series, device=path.z.device).expand(len(path.z), 1, -1)
        return GroupLikelihood.of(model, path.z.mT, windows.rows, members, path.target, backend)
    lengths = windows.rows.tolist()
    return FullLikelihood(
        model, [replace(path[number], z=path.z[number, :rows]) for number, rows in enumerate(lengths)]
    )


def estimate_windows(model: DCCSpec, windows: ResidualWindow, backend: str) -> tuple[Tensor, Tensor]:
    """Estimate a batch of windows. It gives (W, P) parameters, NaN where there are none, and (W,) statuses."""
    space = model.space
    params = windows.z.new_full((len(windows.z), len(space)), torch.nan)
    status = torch.full_like(windows.rows, Status.FAILED.value)
    if not windows.members.shape[-1]:
        return space.with_held(params), status
    if model.held.keys() == set(space.names):
        return space.with_held(params), status.fill_(Status.CONVERGED.value)
    likelihood = _likelihood(model, windows, backend)
    # Where no two series share enough dates, there is nothing to estimate from.
    sound = torch.from_numpy(np.flatnonzero(likelihood.counts)).to(params.device)
    if len(sound):
        best = _search(model, likelihood, sound, backend)
        params[sound] = space.stacked(model.at(best.point))
        status[sound] = best.status.long()
    # Where no news moves Q, or there is only one series, the rest of the dynamics has no effect.
    is_flat = (model.law(params).is_constant | (windows.distinct.shape[-1] == 1)) & (status <= Status.BOUNDARY)
    params = torch.where(is_flat[:, None], model.made_constant(params), params)
    return space.with_held(params), status.masked_fill(is_flat & model.can_move, Status.BOUNDARY.value)


def _search(model: DCCSpec, likelihood: GroupLikelihood | FullLikelihood, windows: Tensor, backend: str) -> Solution:
    """The best optimum of each of the windows so numbered."""
    starts = model.start_points(windows.device)
    box = constant_on(tuple(model.space.box), windows.device).T.contiguous()
    descent = Descent(likelihood.objective, box, _TOLERANCE, KINK_TOLERANCE, _MOST_ITERATIONS, backend)
    warm = None
    # Many pairs smooth the likelihood. There the best start will do, and a part of the pairs can show the way.
    has_many = likelihood.counts[likelihood.counts > 0] > 2 * _FEW_PAIRS
    if isinstance(likelihood, GroupLikelihood) and has_many.any():
        positions = torch.from_numpy(np.flatnonzero(has_many)).to(windows.device)
        smooth = windows[positions]
        rough = replace(descent, objective=likelihood.thinned(_FEW_PAIRS).objective, tolerance=_ROUGH_TOLERANCE)
        values, _ = rough.objective(starts.repeat(len(smooth), 1), smooth[:, None].expand(-1, len(starts)).flatten())
        best_start = values.nan_to_num(torch.inf).view(len(smooth), -1).argmin(-1)
        guide = rough.from_points(starts[best_start], smooth)
        solution = replace(descent, tolerance=_MANY_PAIRS_TOLERANCE).from_solution(guide, smooth)
        # An optimum on a bound is often only the nearest one.
        warm = WarmStarts(positions, solution, solution.status == Status.CONVERGED.value)
    return Search(descent).from_starts(windows, starts.expand(len(windows), -1, -1), warm).winners


def information_at(model: DCCSpec, window: ResidualWindow, params: Tensor, backend: str) -> Information:
    """The information at (P,) parameters. The likelihood is smooth in these few, so central differences do."""
    likelihood = _likelihood(model, window[None], backend)
    space = model.space
    point = model.point_of(space.named(params[None]))[0]
    lower, upper = params.new_tensor(space.box).T
    is_free = (point - lower > _STEP) & (upper - point > _STEP) & ~space.mask(model.held, params)
    steps = torch.diag(_STEP * is_free.double())
    points = torch.cat([point + steps, point - steps])

    def slopes(values: Tensor) -> Tensor:
        return torch.sub(*values.chunk(2)) / (2 * _STEP)

    gradients = likelihood.objective(points, torch.zeros(len(points), dtype=torch.long, device=params.device))[1]
    hessian = slopes(gradients) * is_free
    scores = slopes(torch.stack([likelihood.terms(moved[None]) for moved in points]))
    parts = (
        (hessian + hessian.T) / 2,
        scores @ scores.T,
        torch.zeros_like(hessian),
        slopes(space.stacked(model.at(points))).T,
    )
    return Information(*(part[None] for part in parts))

"""The second step: a, b and nu for windows of standardized residuals, and their standard errors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchvol.fitting.field import Field
from torchvol.fitting.standard_errors import Information
from torchvol.models.core import Values
from torchvol.models.correlation.recursion import Correlated
from torchvol.optim.descent import Descent
from torchvol.optim.solution import Status
from torchvol.portfolios.likelihoods import Groups, Joint, Likelihoods
from torchvol.portfolios.window import Window

# The most series for which "auto" means the full likelihood, whose b is biased in many, and that a kernel takes.
_MOST_FOR_FULL = 6
# Values of (a, b): usual, slow, all but constant, and quick.
_STARTS = ((0.02, 0.95), (0.006, 0.988), (0.001, 0.997), (0.025, 0.7))
# In units of log-likelihood.
_TOLERANCE, _KINK_TOLERANCE, _MOST_ITERATIONS = 1e-10, 0.05, 400
# The last is a 200th of a standard error.
_ROUGH_TOLERANCE, _MANY_PAIRS_TOLERANCE = 1e-2, 1e-5
_FEW_PAIRS, _STEP = 25, 1e-6
FAILURES = {
    Status.MAX_ITERATIONS.value: "the search for the correlations ran out of iterations",
    Status.FAILED.value: "the correlations failed: no sound margins share enough rows, or the search stalled",
}


def method_for(model: Correlated, window: Window) -> str:
    series = len(window.distinct)
    if series < 2 or (model.method == "auto" and series <= _MOST_FOR_FULL):
        return "full"
    return "composite" if model.method == "auto" else model.method


def _likelihoods(model: Correlated, windows: Sequence[Window], backend: str) -> Iterator[tuple[list[int], Likelihoods]]:
    """The windows' numbers in batches of one kind, each with its objective."""
    batches: dict[str | int, list[int]] = {}
    for number, window in enumerate(windows):
        if len(window.members):
            series, method = len(window.distinct), method_for(model, window)
            is_small = method == "full" and series <= _MOST_FOR_FULL
            kind = series if is_small and not window.z[:, : window.rows].isnan().any() else method
            batches.setdefault(kind, []).append(number)
    for kind, numbers in batches.items():
        batch = [windows[number] for number in numbers]
        zs = [window.z[:, : window.rows] for window in batch]
        if kind == "composite":
            yield numbers, Groups.of(model, zs, [window.pairs() for window in batch], None, backend)
            continue
        paths = [
            replace(its.path(Values(), backend), z=z.T).among(its.distinct) for its, z in zip(batch, zs, strict=True)
        ]
        if kind == "full":
            yield numbers, Joint(model, paths)
        else:
            members = [torch.arange(int(kind), device=zs[0].device)[None]] * len(batch)
            yield numbers, Groups.of(model, [its.z.T for its in paths], members, [its.target for its in paths], backend)


def estimate_windows(model: Correlated, windows: Sequence[Window], backend: str) -> tuple[Tensor, Tensor]:
    """(W, P) parameters, NaN where there are none, and (W,) statuses."""
    space, like = model.space, windows[0].z
    params = like.new_full((len(windows), len(space)), torch.nan)
    status = torch.full((len(windows),), Status.FAILED.value, device=like.device)
    if model.held.keys() == set(space.names):
        has_series = like.new_tensor([len(window.members) for window in windows]) > 0
        return space.with_pinned(params), status.masked_fill(has_series, Status.CONVERGED.value)
    for numbers, objective in _likelihoods(model, windows, backend):
        # Where no two series share enough rows, there is nothing to estimate from.
        sound = np.unique(objective.owner) if isinstance(objective, Groups) else np.arange(len(numbers))
        if len(sound):
            chosen, best = (
                np.array(numbers)[sound],
                _search(model, objective, len(numbers), sound, like, backend).solution,
            )
            params[chosen], status[chosen] = space.stacked(model.at(best.point)), best.status.long()
    # Without a response to shocks, b has no effect. Nor have both, on one series.
    is_flat = (params[:, 0] == 0) | (like.new_tensor([len(window.distinct) for window in windows]) == 1)
    is_flat &= status <= Status.BOUNDARY
    params[:, :2] = params[:, :2].masked_fill(is_flat[:, None], 0.0)
    return space.with_pinned(params), status.masked_fill(is_flat & ("a" not in model.held), Status.BOUNDARY.value)


def _search(
    model: Correlated, objective: Likelihoods, count: int, windows: np.ndarray, like: Tensor, backend: str
) -> Field:
    space, (a, b) = model.space, like.new_tensor(_STARTS[: 1 if {"a", "b"} <= model.held.keys() else None]).T
    starts = model.point_of(Values(a=a, b=b, nu=torch.full_like(a, space.parameters[-1].starts[0])))
    box = like.new_tensor(space.box).T.expand(count, -1, -1)
    descent, found = Descent(objective, box, _TOLERANCE, _KINK_TOLERANCE, backend), []

    def started(descent: Descent, windows: np.ndarray) -> Field:
        entered = windows.repeat(len(starts))
        return Field.of(descent.start(starts.repeat(len(windows), 1), entered), entered)

    # Many pairs smooth the likelihood. There the best start will do, and a part of the pairs can show the way.
    if isinstance(objective, Groups) and len(many := np.flatnonzero(np.bincount(objective.owner) > 2 * _FEW_PAIRS)):
        rough = replace(descent, objective=objective.thinned(_FEW_PAIRS), tolerance=_ROUGH_TOLERANCE)
        guide = started(rough, many).winners().solution
        rough.finish(guide, many, _MOST_ITERATIONS)
        fine = replace(descent, tolerance=_MANY_PAIRS_TOLERANCE)
        found.append(field := Field.of(fine.start(guide.point, many), many))
        field.solution.hessian.copy_(guide.hessian)
        fine.run_round(field.solution, many, np.arange(len(many)), max_iterations=_MOST_ITERATIONS, measure=False)
        fine.finish(field.solution, many, _MOST_ITERATIONS)
        windows = np.setdiff1d(windows, many[field.status == Status.CONVERGED])
    if len(windows):
        found.append(field := started(descent, windows))
        descent.finish(field.solution, field.window, _MOST_ITERATIONS)
    return sum(found[1:], found[0]).winners()


def information_at(model: Correlated, window: Window, params: Tensor, backend: str) -> Information:
    """At (P,) parameters. The likelihood is smooth in these few, so central differences do."""
    objective, space = next(_likelihoods(model, [window], backend))[1], model.space
    point, (lower, upper) = model.point_of(space.named(params[None]))[0], params.new_tensor(space.box).T
    is_free = (point - lower > _STEP) & (upper - point > _STEP) & ~space.mask(model.held, params)
    steps = torch.diag(_STEP * is_free.double())
    points = torch.cat([point + steps, point - steps])

    def slopes(values: Tensor) -> Tensor:
        return torch.sub(*values.chunk(2)) / (2 * _STEP)

    hessian = slopes(objective(points, torch.zeros(len(points), dtype=torch.long, device=params.device))[1]) * is_free
    scores = slopes(torch.stack([objective.terms(its[None]) for its in points]))
    parts = (hessian + hessian.T) / 2, scores @ scores.T, 0 * hessian, slopes(space.stacked(model.at(points))).T
    return Information(*(part[None] for part in parts))

"""Forecasts from the state at each origin: moments, tail risk, and a check that they are sane."""

import functools
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.errors import DataWarning, check_count, warn
from torchvol.estimation.paths import MOST_CELLS, over_paths, resolved_seed, stratified_uniforms
from torchvol.models.contract import Dynamics, Sample
from torchvol.models.parameters import Values
from torchvol.models.tails import is_upper, mixture_tail
from torchvol.models.univariate import UnivariateDynamics

LONGEST_HORIZON = 10_000
_PATHS_FOR_MOMENTS, _PATHS_FOR_TAILS = 2_000, 10_000
_RECENT_ROWS = 20


@dataclass(frozen=True)
class Outlook:
    """What to forecast. `paths` and `seed` matter only where a forecast is simulated."""

    horizon: int = 1
    levels: tuple[float, ...] = ()
    paths: int | None = None
    seed: int | None = 0

    @classmethod
    def checked(cls, horizon: int, levels: Sequence[float] | float, paths: int | None, seed: int | None) -> "Outlook":
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        given = [levels] if isinstance(levels, numbers.Real | str) else list(levels)  # type: ignore[arg-type]
        if not all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in given):
            raise ValueError(f"levels must be probabilities between 0 and 1, such as 0.01, not {levels!r}")
        for level in filter(is_upper, map(float, given)):
            warn(
                f"the level {level:g} gives the upper tail, that of gains. For the {100 * level:g}% value at risk of "
                f"losses, use the level {1 - level:.6g}",
                DataWarning,
            )
        if paths is not None:
            check_count("paths", paths, 100, MOST_CELLS // horizon)
        return cls(int(horizon), tuple(dict.fromkeys(map(float, given))), paths, resolved_seed(seed))


def forecast(model: Dynamics, state: Values, c: Values, future: Sample, outlook: Outlook) -> Values:
    """`mean` and `variance`, (horizon, B, ...), and the columns for regimes and for each level."""

    def simulate() -> Values:
        assert isinstance(model, UnivariateDynamics)
        noise = _noise(model, future, outlook.paths or _PATHS_FOR_MOMENTS, outlook.seed)
        return over_paths(model, state, c, future, noise, model.path_terms, lambda terms: terms.mean(2))

    projected = model.project(state, c, future, simulate)
    columns = Values(mean=projected.mean, variance=projected.variance)
    if "weights" in projected and projected.weights.shape[-1] > 1:
        columns.update((f"probability_{k}", share) for k, share in enumerate(projected.weights.unbind(-1), 1))
    if outlook.levels:
        if not isinstance(model, UnivariateDynamics):
            raise ValueError(f"{type(model).__name__} has no value at risk; leave out levels")
        columns.update(_tail_risk(model, state, c, future, outlook))
    return columns


def _noise(model: UnivariateDynamics, future: Sample, paths: int, seed: int | None) -> Values:
    return model.noise(stratified_uniforms(future.windows.steps, paths, seed, future.device))


def _tail_risk(model: UnivariateDynamics, state: Values, c: Values, future: Sample, outlook: Outlook) -> Values:
    """The quantile and shortfall of the observations summed from the origin: exact at one step."""
    first = model.components(state, future.first_row, c)
    shape = {name: value.cpu().numpy() for name, value in c.items()}
    weights, means, variances = (part.cpu().numpy() for part in (first.weights, first.means, first.variances))
    tails = first.mean.new_empty(outlook.horizon, len(future), len(outlook.levels), 2)
    if outlook.horizon > 1:
        noise = _noise(model, future, outlook.paths or _PATHS_FOR_TAILS, outlook.seed)
        reduce = functools.partial(_tails_of_sums, levels=outlook.levels)
        tails = over_paths(model, state, c, future, noise, _observation, reduce).observation
    columns = Values()
    for position, level in enumerate(outlook.levels):
        exact = mixture_tail(model.dist, shape, weights, means, variances, level)
        for measure, name in enumerate(("var", "es")):
            tails[0, :, position, measure] = torch.from_numpy(exact[measure])
            columns[f"{name}_{level:g}"] = tails[:, :, position, measure]
    return columns


def _observation(drawn: Values) -> Values:
    return Values(observation=drawn.observation)


def _tails_of_sums(observations: Tensor, levels: Sequence[float]) -> Tensor:
    """(steps, lanes, paths) to (steps, lanes, levels, 2)."""
    paths = observations.shape[2]
    counts = [min(max(1, round((1 - level if is_upper(level) else level) * paths)), paths - 1) for level in levels]
    sums, sides = observations.cumsum(0), list(map(is_upper, levels))
    ends = {upper: sums.topk(max(counts) + 1, largest=upper).values for upper in set(sides)}
    pairs = [
        torch.stack([ends[upper][..., n - 1 : n + 1].mean(-1), ends[upper][..., :n].mean(-1)], -1)
        for n, upper in zip(counts, sides, strict=True)
    ]
    return torch.stack(pairs, -2)


def is_finite(columns: Values) -> Tensor:
    """(horizon, B): whether every mean is finite, and every variance finite and positive."""
    finite = columns.mean.isfinite() & columns.variance.isfinite() & (columns.variance > 0)
    return finite.reshape(*finite.shape[:2], -1).all(-1)


def is_sane(model: Dynamics, columns: Values, seen: Sample, scale: Tensor) -> Tensor:
    """(horizon, B): false for a forecast that is not finite, or absurd beside the data `seen` to its origin.

    Absurd is above five times the largest squared deviation seen (more beyond ten steps), or
    far below both the window's variance and the median squared deviation of the last 20 rows.
    """
    variance, sane = columns.variance, is_finite(columns)
    if not isinstance(model, UnivariateDynamics) or not model.can_explode:
        return sane
    ratio = variance / scale**2
    # After a change of regime, a sound forecast can lie well below the recent rows.
    of_window, of_recent = (1 / 8, 1 / 3) if model.can_collapse else (1 / 30, 1 / 25)
    unusual = ((ratio > 20) | (ratio < of_window)).any(0).nonzero()[:, 0]
    growth = (torch.arange(1, len(variance) + 1, device=variance.device)[:, None] / 10).clamp(min=1)
    for lanes in unusual.split(1024) if len(unusual) else ():
        windows = seen.windows[lanes]
        data = windows.gather(seen.rows.y)
        observations = data.diff(dim=0) if model.regression.differenced else data
        length = windows.length - int(model.regression.differenced)
        row = torch.arange(len(observations), device=data.device)[:, None]
        observations = torch.where(row < length, observations, torch.nan)
        squares = (observations - observations.nanmean(0)) ** 2
        recent = torch.where(row >= length - _RECENT_ROWS, squares, torch.nan).nanmedian(0).values
        absurd = (variance[:, lanes] > 5 * growth * squares.nan_to_num().amax(0)) & (ratio[:, lanes] > 20)
        absurd |= (variance[:, lanes] < of_recent * recent) & (ratio[:, lanes] < of_window)
        sane[:, lanes] &= ~absurd
    return sane

"""Which forecasts are withheld."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvol.core import Dynamics, Guard, Sample, Values
from torchvol.engine.single_pass import Scan, SinglePass

_RECENT_ROWS = 20
# A variance is absurdly high above both these multiples: of the window's variance, and of its largest square.
_TIMES_THE_VARIANCE = 20
_TIMES_THE_LARGEST = 5
# Beyond this horizon, the second grows in proportion.
_STEADY_HORIZON = 10
_MOST_PREMIUM = 3
# Of the window's variance. Stale quotes excuse a low forecast, but not one that has collapsed.
_LEAST_WHEN_STALE = 2e-4


def is_finite(columns: Values) -> Tensor:
    """(horizon, B): whether every mean is finite, and every variance finite and positive."""
    variance = torch.add(columns.variance, columns.mean, alpha=0)
    is_sound = (variance > 0) & (variance < torch.inf)
    return is_sound.flatten(2).all(-1) if is_sound.ndim > 2 else is_sound


def is_sane(model: Dynamics, columns: Values, c: Values, seen: Sample, scale: Tensor) -> Tensor:
    """(horizon, B): false for a forecast that is not finite, or absurd beside the data `seen` to its origin.

    Absurd is above five times the largest squared deviation seen (more beyond ten steps), or
    far below both the window's variance and the median squared deviation of the last 20 rows. `c` has the
    constants of each origin.
    """
    sane = is_finite(columns)
    if (guard := model.guard) is None:
        return sane
    if guard.premium is not None:
        sane &= _has_sane_premium(guard.premium, columns.variance, c, scale)
    ratio = columns.variance / scale**2
    lanes = (ratio.clamp(guard.of_window, _TIMES_THE_VARIANCE) != ratio).any(0).nonzero()[:, 0]
    if not len(lanes):
        return sane
    windows = seen.windows[lanes]
    guard = guard._replace(premium=None)
    is_differenced = model.takes == "rates"

    def limits(scan: Scan, scale: Tensor) -> Values:
        return _limits(scan, scale, guard, is_differenced)

    single = SinglePass(limits, (_limits, guard, is_differenced))
    limit = single((scale[lanes],), seen.rows.y, windows, seen.backend)[0]
    highest = limit.of_largest
    if len(ratio) > _STEADY_HORIZON:
        horizon = torch.arange(1, len(ratio) + 1, device=ratio.device)[:, None]
        highest = highest * (horizon / _STEADY_HORIZON).clamp(min=1)
    unusual = ratio[:, lanes]
    sane[:, lanes] &= unusual.clamp(limit.lowest, highest.clamp(min=_TIMES_THE_VARIANCE)) == unusual
    return sane


def _has_sane_premium(
    premium: Callable[[Tensor, Values], Tensor], variance: Tensor, c: Values, scale: Tensor
) -> Tensor:
    """A variance in the mean can feed on itself, since a large mean makes a large residual.

    So it may move the mean from its usual level by no more than the forecast's volatility, nor three of the window's.
    """
    move = premium(variance.T, c) - premium(scale[:, None] ** 2, c)
    return move.T.abs() <= torch.minimum(variance.sqrt(), _MOST_PREMIUM * scale)


def _limits(scan: Scan, scale: Tensor, guard: Guard, is_differenced: bool) -> Values:
    """(B,) the lowest sane variance, and the highest that the largest square allows, each over scale²."""

    def step(seen: Values, y: Tensor, _: None) -> tuple[Values, tuple]:
        observation = y - seen.last if is_differenced else y
        is_there = ~observation.isnan()
        recent = torch.cat([observation[:, None], seen.recent[:, :-1]], -1)
        if guard.skips_zeros:
            recent = torch.where(observation[:, None] == 0, seen.recent, recent)
        lowest = torch.where(observation < seen.lowest, observation, seen.lowest)
        highest = torch.where(observation > seen.highest, observation, seen.highest)
        sums = torch.where(is_there, observation, 0.0), is_there.double()
        return Values(last=y, recent=recent, lowest=lowest, highest=highest), (sums, None)

    none = torch.full_like(scale, torch.nan)
    far = torch.full_like(scale, torch.inf)
    start = Values(last=none, recent=torch.stack([none] * _RECENT_ROWS, -1), lowest=far, highest=-far)
    seen, (total, count) = scan(step, start, None)
    mean = total / count
    largest = torch.maximum(seen.highest - mean, mean - seen.lowest) ** 2
    squares = (seen.recent - mean[:, None]) ** 2
    # The lower median, by counting, since a kernel can't sort.
    at_or_below = (squares[:, None] <= squares[:, :, None]).double().sum(-1)
    known = (~squares.isnan()).double().sum(-1, keepdim=True)
    median = torch.where(2 * at_or_below >= known, squares, torch.inf).amin(-1)
    lowest = (guard.of_recent * median / scale**2).clamp(max=guard.of_window)
    lowest = torch.where(seen.recent[:, 0] == 0, lowest.clamp(min=_LEAST_WHEN_STALE), lowest)
    return Values(
        lowest=lowest.nan_to_num(0.0), of_largest=(_TIMES_THE_LARGEST * largest / scale**2).nan_to_num(torch.inf)
    )

"""Which forecasts are withheld."""

import torch
from torch import Tensor

from torchvol.models.core import Dynamics, Sample, Values

_RECENT_ROWS = 20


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
    if model.guard is None:
        return sane
    ratio = variance / scale**2
    (of_window, of_recent), differenced = model.guard, model.takes == "rates"
    unusual = ((ratio > 20) | (ratio < of_window)).any(0).nonzero()[:, 0]
    growth = (torch.arange(1, len(variance) + 1, device=variance.device)[:, None] / 10).clamp(min=1)
    for lanes in unusual.split(1024) if len(unusual) else ():
        windows = seen.windows[lanes]
        data = windows.gather(seen.rows.y)
        observations = data.diff(dim=0) if differenced else data
        length = windows.length - int(differenced)
        row = torch.arange(len(observations), device=data.device)[:, None]
        observations = torch.where(row < length, observations, torch.nan)
        squares = (observations - observations.nanmean(0)) ** 2
        recent = torch.where(row >= length - _RECENT_ROWS, squares, torch.nan).nanmedian(0).values
        absurd = (variance[:, lanes] > 5 * growth * squares.nan_to_num().amax(0)) & (ratio[:, lanes] > 20)
        absurd |= (variance[:, lanes] < of_recent * recent) & (ratio[:, lanes] < of_window)
        sane[:, lanes] &= ~absurd
    return sane

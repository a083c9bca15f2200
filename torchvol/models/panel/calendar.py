"""The terms of the earnings calendar. A stock's own large moves come back whole quarters later.

They live on a grid of all weekdays, on which 65 steps are a quarter.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.data import as_dates
from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows
from torchvol.models.panel.terms import LARGEST_IN_TREND, Moves, next_means

_QUARTER = 65
_QUARTERS = {"yearly": range(4, 17, 4), "half_yearly": range(2, 17, 4), "quarterly": range(1, 17, 2)}
CALENDAR_NAMES = tuple(f"{group}{kind}" for group in _QUARTERS for kind in ("", "_nearby"))
_DECAY_PER_QUARTER = 0.9
# Over the offsets -5 to 5, since an announcement often moves by a day or by a week.
_NEARBY = np.array([1, 0.5, 0.5, 0.5, 1, 0, 1, 0.5, 0.5, 0.5, 1]) / math.sqrt(5.5)
_REACH = len(_NEARBY) // 2
_LONGEST_LAG = 16 * _QUARTER + _REACH
_USUAL_HALF_LIFE = 250
# The first rows decide, so that later ones can't change an earlier forecast.
_ROWS_TO_JUDGE = 30
_CELLS_AT_ONCE = 1 << 18


def why_no_calendar(index: pd.Index) -> str:
    """Why these rows can have no calendar terms, or "" if they are weekdays."""
    if (dates := as_dates(index)) is None:
        return "the rows have no dates"
    first = dates[:_ROWS_TO_JUDGE].tz_localize(None).normalize()
    if len(first) < 2 or first.has_duplicates or (first[1:] - first[:-1]).median() > pd.Timedelta(days=1):
        return "the rows are not daily"
    return "the rows include weekends" if (first.day_of_week > 4).mean() > 0.2 else ""


def weekdays_of(index: pd.Index) -> np.ndarray:
    """(T,) each row's place on the grid. A Saturday or Sunday has the Friday's."""
    dates = as_dates(index)
    assert dates is not None
    days = np.busday_offset(dates.tz_localize(None).to_numpy().astype("datetime64[D]"), 0, roll="backward")
    return np.busday_count(days[:1], days)


@dataclass(frozen=True)
class Calendar:
    """Each series' `surprise` (weekdays, N), with 0 on holidays. `weekday` (T,) is each row's place in it."""

    surprise: Tensor
    weekday: Tensor
    _tables: dict[int, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, returns: Tensor, moves: Moves, weekday: np.ndarray, backend: str) -> "Calendar":
        """The surprise is the part of a day's move that the other series did not share, beyond what is usual."""
        rows = max(1, _CELLS_AT_ONCE // returns.shape[1])
        parts = zip(returns.split(rows), moves.scale.split(rows), moves.is_traded.split(rows), strict=True)
        jumps = torch.cat([_jumps(*part) for part in parts])
        zeros = returns.new_zeros(returns.shape[1], 1)
        windows = Windows.whole(len(returns), returns.shape[1], returns.device)
        surprise = scan_windows(_beyond_usual, (zeros, zeros), jumps, None, windows, backend=backend, key=_beyond_usual)
        days, first_rows = (torch.from_numpy(a).to(returns.device) for a in np.unique(weekday, return_index=True))
        grid = returns.new_zeros(int(weekday[-1]) + 1, returns.shape[1])
        grid[days] = surprise[1][first_rows]
        return cls(grid, torch.from_numpy(weekday).to(returns.device))

    def echoes(self, rows: Tensor | slice, columns: Tensor | slice, ahead: int) -> Tensor:
        """(..., 6) the terms so many weekdays after these rows, without the quarters that lie after the rows."""
        first_quarter = math.ceil((ahead + _REACH) / _QUARTER)
        if first_quarter not in self._tables:
            self._tables.clear()
            self._tables[first_quarter] = self._table(first_quarter)
        table = self._tables[first_quarter]
        return table[(self.weekday[rows] + ahead).clamp(max=len(table) - 1), columns]

    def _table(self, first_quarter: int) -> Tensor:
        """(weekdays and those ahead, N, 6)."""
        days, series = self.surprise.shape
        length = days + min(first_quarter * _QUARTER, _LONGEST_LAG + 1)
        table = self.surprise.new_empty(length, series, len(CALENDAR_NAMES))
        width = max(1, _CELLS_AT_ONCE // length)
        for surprise, part in zip(self.surprise.split(width, 1), table.split(width, 1), strict=True):
            terms = []
            for quarters in _QUARTERS.values():
                norm = math.hypot(*(_DECAY_PER_QUARTER**quarter for quarter in quarters))
                echo = surprise.new_zeros(length + 2 * _REACH, surprise.shape[1])
                for quarter in (quarter for quarter in quarters if quarter >= first_quarter):
                    later = echo[_REACH + quarter * _QUARTER :][:days]
                    later.add_(surprise[: len(later)], alpha=_DECAY_PER_QUARTER**quarter / norm)
                nearby = torch.zeros_like(echo[:length])
                for offset, weight in enumerate(_NEARBY.tolist()):
                    nearby.add_(echo[offset : offset + length], alpha=weight)
                terms += [echo[_REACH:-_REACH], nearby]
            part.copy_(torch.stack(terms, -1))
        return table


def _jumps(returns: Tensor, scale: Tensor, is_traded: Tensor) -> Tensor:
    """(rows, N): J = e² / (0.3 + 0.7 v) - 2 within [0, 8], or NaN.

    e is the standardized return less the others' mean, and v is the others' mean e².
    """
    counts = is_traded & scale.isfinite()
    count = counts.sum(1, keepdim=True).clamp(min=1)
    z = torch.where(counts, returns / scale, 0.0)
    clipped = z.clamp(-LARGEST_IN_TREND, LARGEST_IN_TREND)
    squares = torch.where(counts, z - (clipped.sum(1, keepdim=True) - clipped) / count, 0.0) ** 2
    capped = squares.clamp(max=25)
    of_others = (1 + capped.sum(1, keepdim=True) - capped) / count
    return torch.where(counts, (squares / (0.3 + 0.7 * of_others) - 2).clamp(0, 8), torch.nan)


def _beyond_usual(usual: tuple[Tensor, Tensor], jump: Tensor, _: None) -> tuple[tuple[Tensor, Tensor], Tensor]:
    is_there = ~jump.isnan()
    mean, weight = next_means(*usual, jump, is_there, (_USUAL_HALF_LIFE,))
    return (mean, weight), torch.where(is_there, (jump - mean[:, 0]) / 5, 0.0)

"""Daily realized variance from intraday prices."""

import datetime
import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.data import Data, as_dates, as_frame, check_positive_prices
from torchvol.data.frames import ragged_range

_MOST_GRID_POINTS = 200_000_000


def realized_variance(
    prices: Data,
    interval: str | datetime.timedelta = "5min",
    sessions: Sequence[tuple[str, str]] | None = None,
    *,
    overnight: bool = False,
    breaks: bool = True,
) -> Data:
    """Each day's sum of squared percent log returns, so in the units of the variance of `log_returns`.

    Args:
        prices: A Series or DataFrame indexed by time, in the exchange's own clock.
        interval: The last price is taken at this spacing from each session's open, and at its close.
        sessions: (open, close) times, such as [("09:00", "11:00"), ("12:30", "15:00")]. Prices outside
            them are left out. By default a day is one session, from its first price to its last.
        overnight: Add the return from the last close to the open. The first day is then NaN.
        breaks: Add the returns across breaks between sessions.

    Returns:
        A Series or DataFrame like `prices`, with a row for each day.

    Example:
        >>> times = pd.date_range("2024-01-02 09:30", periods=3, freq="5min")
        >>> tv.realized_variance(pd.Series([100.0, 101.0, 100.0], times)).round(2).tolist()
        [1.98]
    """
    frame = as_frame(prices, "prices")
    if (times := as_dates(frame.index)) is None or times.normalize().is_unique:
        raise ValueError("realized variance needs prices indexed by time, with more than one a day")
    is_one_series = isinstance(prices, pd.Series) and frame.index.equals(prices.index)
    frame = frame.set_axis(times)
    check_positive_prices(frame)
    if not isinstance(interval, str | datetime.timedelta) or not pd.Timedelta(interval) >= pd.Timedelta("1ms"):
        raise ValueError(f"interval must be a length of time, such as '5min', not {interval!r}")
    hours = _session_hours(sessions)
    logs = 100 * np.log(frame.set_axis(frame.index.tz_localize(None).as_unit("ns")))
    if not logs.index.is_monotonic_increasing:
        raise ValueError("the prices run through a change of the clocks; convert them to UTC first")
    spacing = pd.Timedelta(interval).as_unit("ns").value
    daily = {name: _daily_sums(column.dropna(), spacing, hours, overnight, breaks) for name, column in logs.items()}
    table = pd.DataFrame(daily).rename_axis("date")
    table.index = pd.DatetimeIndex(table.index).as_unit(frame.index.unit)
    return table.iloc[:, 0].rename(prices.name) if is_one_series else table


def _session_hours(sessions: Sequence[tuple[str, str]] | None) -> np.ndarray | None:
    """(sessions, 2) nanoseconds from midnight."""
    if sessions is None:
        return None
    try:
        clocks = [datetime.time.fromisoformat(str(time).zfill(5)) for start, end in sessions for time in (start, end)]
    except (TypeError, ValueError):
        raise ValueError(f"sessions must be pairs of times, such as [('09:30', '16:00')], not {sessions!r}") from None
    if not clocks or any(earlier >= later for earlier, later in itertools.pairwise(clocks)):
        raise ValueError(f"sessions must follow one another within one day, unlike {sessions!r}")
    return np.array([(c.hour * 3600 + c.minute * 60 + c.second) * 10**9 for c in clocks]).reshape(-1, 2)


def _daily_sums(logs: pd.Series, spacing: int, hours: np.ndarray | None, overnight: bool, breaks: bool) -> pd.Series:
    times = logs.index.asi8
    days = logs.index.normalize().unique()
    bounds = days.asi8[:, None, None] + (np.array([[0, 86_400 * 10**9 - 1]]) if hours is None else hours)
    day = np.repeat(np.arange(len(days)), bounds.shape[1])
    opens, closes = bounds.reshape(-1, 2).T
    first = np.searchsorted(times, opens)
    last = np.searchsorted(times, closes, "right") - 1
    traded = first <= last
    day, opens, closes, first, last = (values[traded] for values in (day, opens, closes, first, last))
    if hours is None:
        opens = times[first]
        closes = times[last]

    points = -((opens - closes) // spacing) + 1
    if points.sum() > _MOST_GRID_POINTS:
        raise ValueError(f"this interval makes {points.sum():,} prices, over the limit of {_MOST_GRID_POINTS:,}")
    session, point = ragged_range(points)
    grid = opens[session] + spacing * point
    tick = (np.searchsorted(times, grid, "right") - 1).clip(first[session], last[session])
    squares = np.diff(logs.to_numpy()[tick]) ** 2
    day_of = day[session]
    new_day = np.diff(day_of) > 0
    new_session = np.diff(session) > 0
    counted = np.where(new_day, overnight, ~new_session | breaks)
    sums = np.bincount(day_of[1:], squares * counted, len(days)).astype(float)
    # A day with a single price has no variance to measure.
    sums[np.bincount(day, last - first + 1, len(days)) < 2] = np.nan
    sums[day[:1] if overnight else []] = np.nan
    return pd.Series(sums, days)

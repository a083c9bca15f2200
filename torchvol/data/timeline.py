"""The rows' labels as times: their order, how they match another table's, and what one row is called."""

import contextlib

import numpy as np
import pandas as pd

from torchvol.data.dates import looks_like_date, parse_dates
from torchvol.data.wording import label, plural
from torchvol.errors import DataWarning, warn

# Where the rows have no dates, or no usual spacing.
STEP = "step"
# The least and most calendar days from one row to the next, on average. Trading days skip weekends and holidays.
_SPACINGS = {"day": (0.95, 1.7), "week": (6.3, 7.7), "month": (27, 34), "quarter": (82, 100), "year": (330, 400)}
_ROWS_LOOKED_AT = 200


def as_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """From timestamps, periods, `datetime.date`, Arrow types, text or yyyymmdd. None if the labels are not dates."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if not _starts_with_a_date(index):
        return None
    if index.inferred_type in ("date", "datetime", "datetime64"):
        with contextlib.suppress(ValueError, TypeError):
            return pd.DatetimeIndex(index.astype(object), name=index.name).as_unit("us")
    known = ~index.isna()
    readings = []
    # Where day and month could be either way round, the reading that is in order is the one meant.
    for dayfirst in (False, True):
        with contextlib.suppress(ValueError):
            dates = parse_dates(index[known].astype(object).map(str).to_numpy(object), dayfirst, str, quiet=True)
            readings.append(dates.take(np.where(known, known.cumsum() - 1, -1), fill_value=pd.NaT).rename(index.name))
            if dates.is_monotonic_increasing:
                return readings[-1]
    return next(iter(readings), None)


def _starts_with_a_date(index: pd.Index) -> bool:
    first = index[:50].dropna() if index.nlevels == 1 and index.dtype.kind != "f" else index[:0]
    return len(first) > 0 and looks_like_date(str(first[0]))


def in_time(index: pd.Index) -> pd.Index:
    """Labels that sort and slice in time order."""
    natural = index.dtype.kind in "iuf" or isinstance(index, pd.PeriodIndex)
    dates = None if natural else as_dates(index)
    return index if dates is None else dates


def _are_alike(one: pd.Index, other: pd.Index) -> bool:
    return (one.dtype, one.inferred_type) == (other.dtype, other.inferred_type)


def are_same(one: pd.Index, other: pd.Index) -> bool:
    return _are_alike(one, other) and one.equals(other)


def comparable(one: pd.Index, other: pd.Index, *, keep_alike: bool = False) -> tuple[pd.Index, pd.Index]:
    """Both as timestamps of one clock, if both are dates. With `keep_alike`, labels of one type stay as they are."""
    if keep_alike and _are_alike(one, other):
        return one, other
    first = as_dates(one)
    second = as_dates(other)
    if first is None or second is None:
        return one, other
    if first.tz is not None and second.tz is not None:
        first = first.tz_convert(second.tz)
    elif keep_alike:
        first = first.tz_localize(None).tz_localize(second.tz)
    else:
        first = first.tz_localize(None)
        second = second.tz_localize(None)
    if periods := [index.freq for index in (other, one) if isinstance(index, pd.PeriodIndex)]:
        spans = [dates.tz_localize(None).to_period(periods[0]) for dates in (first, second)]
        first, second = spans if keep_alike else (span.to_timestamp() for span in spans)
    return first, second


def rows_of(wanted: pd.Index, index: pd.Index, name: str) -> np.ndarray:
    """Where each wanted label stands in the index of the table `name`, or -1."""
    codes, distinct = pd.factorize(wanted) if wanted.nlevels == 1 else (np.arange(len(wanted)), wanted)
    distinct, labels = comparable(distinct, index)
    if labels.has_duplicates:
        raise ValueError(f"{name} has the label {label(labels[labels.duplicated()][0])} more than once")
    return labels.get_indexer(distinct)[codes]


def check_time_order(index: pd.Index, name: str) -> None:
    dates = as_dates(index)
    if dates is None and index.dtype.kind not in "iu" and _starts_with_a_date(index):
        warn(f"only some row labels of {name} are dates, so their order could not be checked", DataWarning)
    if dates is None or (dates.is_monotonic_increasing and dates.is_unique):
        return
    if dates.hasnans:
        raise ValueError(f"{name} has no date in row {int(np.argmax(dates.isna()))}")
    if dates.has_duplicates:
        raise ValueError(f"{name} has the date {label(index[dates.duplicated()][0])} more than once")
    late = int(np.argmax(dates[1:] < dates[:-1]))
    raise ValueError(
        f"{name} is not in time order: {label(index[late + 1])} follows {label(index[late])}; "
        "sort it by date, as sort_index() does with a DatetimeIndex"
    )


def period_of_spacing(spacing: pd.Timedelta) -> str:
    days = spacing / pd.Timedelta(days=1)
    return next((name for name, (least, most) in _SPACINGS.items() if least <= days <= most), STEP)


def period_of(index: pd.Index) -> str:
    """One of "day", "week", "month", "quarter" and "year", or else "step"."""
    dates = as_dates(index[-_ROWS_LOOKED_AT:])
    if dates is None or len(dates) < 2:
        return STEP
    return period_of_spacing((dates[1:] - dates[:-1]).median())


def length_in_words(index: pd.Index) -> str:
    """Such as "1,256 days", or "1,256 observations" where the rows have no name of their own."""
    period = period_of(index)
    return plural(len(index), "observation" if period == STEP else period)

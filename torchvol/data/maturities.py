"""Maturities from column labels, and the time step from dates."""

import numbers
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.data.timeline import as_dates
from torchvol.errors import argument, list_some, model_option

_PER_YEAR = {
    **dict.fromkeys(("d", "day", "days"), 365),
    **dict.fromkeys(("w", "wk", "wks", "week", "weeks"), 52),
    **dict.fromkeys(("m", "mo", "mos", "mth", "mths", "month", "months", "ヶ月", "か月", "カ月"), 12),
    **dict.fromkeys(("y", "yr", "yrs", "year", "years", "j", "jahr", "jahre", "年"), 1),
}
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_LONGEST = 100
_H15_CODE = r"(?:h15/h15/)?riflgfc([my])(\d\d)_n\.\w+"


def is_curve_code(label: object) -> bool:
    """Whether it is a point of the yield curve in one of the Federal Reserve's files, which hold other series too."""
    return re.fullmatch(rf"(?:sveny|threefy)\d+|{_H15_CODE}", str(label).strip().lower()) is not None


def _years(label: object) -> float | None:
    text = unicodedata.normalize("NFKC", str(label)).strip().lower()
    # FRED and the Federal Reserve leave the unit off their codes for whole years.
    if coded := re.fullmatch(r"(?:dgs|gs|sveny|threefy)(\d+)", text):
        return float(coded[1])
    if coded := re.fullmatch(_H15_CODE, text):
        return int(coded[2]) / _PER_YEAR[coded[1]]
    if after := re.fullmatch(rf"\D*?{_NUMBER}[-_\s]*([^\W\d_]+)(?:[\W_]\D*)?", text):
        number, unit = after.groups()
    elif before := re.fullmatch(rf"([a-z]+)[-_\s]*{_NUMBER}", text):
        unit, number = before.groups()
    else:
        return None
    return float(number.replace(",", ".")) / _PER_YEAR[unit] if unit in _PER_YEAR else None


def maturities_in_years(labels: pd.Index, given: Sequence[float] | None) -> list[float]:
    """From `given`, or from labels such as 3M, 6 Mo, 10Y, 1 Yr and m120, or from numbers that must be years."""
    if given is not None and len(given) != len(labels):
        raise ValueError(f"maturities has {len(given)} entries, but the yields have {len(labels)} columns")
    years = check_maturities(_from_labels(labels) if given is None else given)
    if len(set(years)) < len(years):
        raise ValueError(f"two columns have the maturity {next(y for y in years if years.count(y) > 1):g}")
    return years


def check_maturities(years: Sequence[float]) -> list[float]:
    if (
        np.ndim(years) != 1
        or not len(years)
        or not all(isinstance(y, numbers.Real) and 0 < float(y) <= _LONGEST for y in years)
    ):
        raise ValueError(
            f"{argument('maturities', quoted=False)} must be a list of years, above 0 and at most {_LONGEST}, "
            f"not {years!r}"
        )
    return [float(year) for year in years]


def _from_labels(labels: pd.Index) -> list[float]:
    found = [_years(label) for label in labels]
    if all(years is not None for years in found):
        return [years for years in found if years is not None]
    if all(re.fullmatch(_NUMBER, str(label).strip()) for label in labels):
        bare = [float(str(label).replace(",", ".")) for label in labels]
        whole = labels.dtype.kind != "f" and all(number.is_integer() for number in bare)
        like_months = whole and all(number < 3 or number % 3 == 0 for number in bare) and max(bare) >= 6
        if min(bare) > 0 and max(bare) <= (50 if whole else _LONGEST) and not like_months:
            return bare
    unclear = [repr(label) for label, years in zip(labels, found, strict=True) if years is None]
    raise ValueError(
        f"the labels {list_some(unclear)} don't say which maturity they are; set {argument('maturities')}, in years"
    )


def time_step(index: pd.Index) -> tuple[float, np.ndarray]:
    """The years between rows, and each row's number on a regular grid, which skips any missing period.

    Business days count as 1/252 of a year each, whatever holidays lie between them.
    """
    dates = as_dates(index)
    if dates is None or len(dates) < 2:
        raise ValueError(f"the rows have no dates to tell the time step from; set {model_option('dt')}, in years")
    days = ((dates[1:] - dates[:-1]) / pd.Timedelta(days=1)).to_numpy()
    usual = float(np.median(days))
    if 0.9 <= usual <= 1.1 and days.min() > 0.9:
        return 1 / (365 if np.mean(dates.day_of_week >= 5) > 0.2 else 252), np.arange(len(dates))
    for per_year in (52, 26, 12, 4, 2, 1):
        periods = days * per_year / 365.25
        if (
            abs(usual * per_year / 365.25 - 1) < 0.1
            and (periods > 0.4).all()
            and np.mean(np.abs(periods - periods.round()) < 0.3) > 0.9
        ):
            return 1 / per_year, np.concatenate([[0], np.maximum(periods.round(), 1).cumsum()]).astype(int)
    raise ValueError(
        f"the dates are unevenly spaced, {days.min():g} to {days.max():g} days apart; set "
        f"{model_option('dt')}, in years"
    )

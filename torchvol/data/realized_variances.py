"""Realized variances, lined up with the returns that they measure."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchvol.data.frames import Data, as_frame, has_row_labels, is_labelled
from torchvol.data.regressors import on_rows
from torchvol.data.wording import label
from torchvol.errors import DataWarning, advice, list_some, warn

# Leaving out the night makes a realized variance up to a few times too small. Other units are off by 100 or more.
_OTHER_UNITS = 25
_FEWEST_ROWS = 20
_MEDIAN_SQUARE = 0.455
_WEEK = 5
_ROWS_IN_A_YEAR = np.array([4, 12, 52, 252, 365])


class Units(NamedTuple):
    """How a measure is written. `factor` makes it percent, or percent squared."""

    meaning: str
    is_volatility: bool = False
    factor: float = 1.0
    is_annual: bool = False


UNITS = {
    "variance": Units("a variance of one row"),
    "decimal-variance": Units("a variance of returns as fractions", factor=1e4),
    "annual-variance": Units("an annualized variance", is_annual=True),
    "decimal-annual-variance": Units("an annualized variance of returns as fractions", factor=1e4, is_annual=True),
    "volatility": Units("a volatility of one row", is_volatility=True),
    "decimal-volatility": Units("a volatility of one row, as a fraction", is_volatility=True, factor=100.0),
    "annual-volatility": Units("an annualized volatility", is_volatility=True, is_annual=True),
    "decimal-annual-volatility": Units("an annualized volatility as a fraction", True, 100.0, is_annual=True),
}


def as_variance(table: pd.DataFrame, units: str) -> pd.DataFrame:
    """The variance of one row. A year has the usual number of rows that is nearest to the dates', or else 252."""
    written = UNITS[units]
    variance = (written.factor * table) ** (2 if written.is_volatility else 1)
    if not written.is_annual:
        return variance
    rows = 252
    if isinstance(table.index, pd.DatetimeIndex) and len(table) > 1:
        seen = (len(table) - 1) / ((table.index.max() - table.index.min()) / pd.Timedelta(days=365.25))
        rows = _ROWS_IN_A_YEAR[np.abs(np.log(_ROWS_IN_A_YEAR / seen)).argmin()]
    return variance / rows


def misfits(table: pd.DataFrame, returns: pd.DataFrame) -> dict[str, float]:
    """For each of the units, by what factor the usual series is then off its squared returns. NaN with too few rows."""
    values = pd.DataFrame(on_returns(table, returns, by_label=True), returns.index, returns.columns)
    return _misfits(values, returns**2)


def _misfits(realized: pd.DataFrame, squares: pd.DataFrame) -> dict[str, float]:
    realized = realized.where(squares.notna())
    squares = squares.where(realized.notna())
    is_judged = (squares.count() >= _FEWEST_ROWS) & (squares.mean() > 0) & (realized.mean() > 0)
    if not is_judged.any():
        return dict.fromkeys(UNITS, np.nan)
    ratios = {units: (as_variance(realized, units).mean() / squares.mean())[is_judged].median() for units in UNITS}
    return {units: max(ratio, 1 / ratio) for units, ratio in ratios.items()}


def on_returns(given: Data, returns: pd.DataFrame, *, by_label: bool) -> np.ndarray:
    """(T, N), with NaN where there is none. A lone column serves a lone series, whatever its name."""
    table = on_rows(given, "realized", returns, by_label)
    if not is_labelled(given) or table.shape[1] == returns.shape[1] == 1:
        if table.shape != returns.shape:
            raise ValueError(f"realized has {table.shape[1]} columns, but the data have {returns.shape[1]}")
    elif len(absent := returns.columns.difference(table.columns, sort=False)):
        raise ValueError(f"realized has no column for the series {list_some(absent)}")
    else:
        table = table[returns.columns]
    if table.isna().all(axis=None):
        span = f"{label(returns.index[0])} to {label(returns.index[-1])}"
        raise ValueError(f"realized has none of the data's dates, which run from {span}")
    return table.to_numpy()


def as_proxy(given: Data, data: Data, takes: str) -> np.ndarray:
    """(T, N) to judge forecasts by. Here a missing one only leaves its row unjudged."""
    if takes == "yields":
        raise ValueError("yield forecasts are judged against the yields themselves; leave out realized")
    frame = as_frame(data)
    values = on_returns(given, frame, by_label=has_row_labels(data))
    if len(places := np.argwhere(values < 0)):
        row, column = places[0]
        raise ValueError(f"realized is negative for {label(frame.columns[column])} at {label(frame.index[row])}")
    if takes == "returns":
        _check_units(pd.DataFrame(values, frame.index, frame.columns), frame**2)
    return values


def checked(given: Data, returns: pd.DataFrame, *, by_label: bool) -> np.ndarray:
    """(T, N, 1): positive wherever there is a return, and in the returns' units squared."""
    values = on_returns(given, returns, by_label=by_label)
    present = returns.notna().to_numpy()
    for fault, wrong in (("missing", np.isnan(values)), ("not positive", values <= 0)):
        if len(places := np.argwhere(wrong & present)):
            row, column = places[0]
            more = f" and {len(places) - 1:,} more dates" if len(places) > 1 else ""
            raise ValueError(
                f"realized is {fault} for {label(returns.columns[column])} at {label(returns.index[row])}{more}. "
                "To leave such dates out, make their returns NaN"
            )
    _check_units(pd.DataFrame(values, returns.index, returns.columns).where(present), returns**2)
    return values[..., None]


def _check_units(realized: pd.DataFrame, squares: pd.DataFrame) -> None:
    """An outlier misleads the means and many zeros mislead the medians, so both must be off."""
    ratios = pd.concat(
        [realized.mean() / squares.mean(), _MEDIAN_SQUARE * realized.median() / squares.median()], axis=1
    )
    or_say = advice("", ", or say what it is with --realized-units")
    is_off = (ratios > _OTHER_UNITS).all(axis=1) | (ratios < 1 / _OTHER_UNITS).all(axis=1)
    if len(off := ratios.iloc[:, 0][is_off & (squares.count() >= _FEWEST_ROWS) & (squares.mean() > 0)]):
        raise ValueError(
            f"realized is {off.iloc[0]:.2g} times the squared returns of {label(off.index[0])}, so it is in other "
            f"units. It must be a variance for one period, in the returns' units squared{or_say}"
        )
    times_off = _misfits(realized, squares)
    annual = min(times_off["annual-volatility"], times_off["decimal-annual-volatility"])
    if times_off["variance"] > 3 and annual < 1.5:
        warn(
            "realized fits the squared returns far better as an annualized volatility than as a variance. If it is "
            f"one, give its square for one period, in the returns' units{or_say}",
            DataWarning,
        )
    elif suspects := [label(name) for name in realized if _moves_like_a_volatility(realized[name], squares[name])]:
        warn(
            f"realized looks like a volatility and not a variance for {list_some(suspects)}: the squared returns grow "
            f"as its square. If so, give its square, for one period and in the returns' units{or_say}",
            DataWarning,
        )


def _moves_like_a_volatility(realized: pd.Series, squares: pd.Series) -> bool:
    """From calm to wild days, squared returns grow as much as a variance does, and twice as much in logs as its root.

    Days are sorted by the week before them, since a day's own noise would bias the comparison.
    """
    is_there = realized.notna() & squares.notna()
    x = realized[is_there].to_numpy()
    square = squares[is_there].to_numpy()
    third = (len(x) - _WEEK) // 3
    if third < _FEWEST_ROWS or not x.std() or not square.std() or np.corrcoef(x, square)[0, 1] > 0.95:
        return False
    order = _WEEK + np.convolve(x, np.ones(_WEEK), "valid")[:-1].argsort()
    calm = order[:third]
    wild = order[-third:]
    if min(values[days].mean() for values in (x, square) for days in (calm, wild)) <= 0:
        return False
    growth = np.log(x[wild].mean() / x[calm].mean())
    growth_of_squares = np.log(square[wild].mean() / square[calm].mean())
    # A squared return's standard deviation is about twice its mean.
    error = 2 * np.sqrt(2 / third)
    return bool(growth > 0 and growth_of_squares > max(1.5 * growth, growth + 3 * error))

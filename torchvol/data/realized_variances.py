"""Realized variances, lined up with the returns that they measure."""

import numpy as np
import pandas as pd

from torchvol.data.frames import Data, as_frame, has_row_labels, is_labelled
from torchvol.data.labels import label
from torchvol.data.regressors import on_rows
from torchvol.errors import list_some

# Leaving out the night makes a realized variance up to a few times too small. Other units are off by 100 or more.
_OTHER_UNITS, _FEWEST_ROWS = 25, 20
_MEDIAN_SQUARE = 0.455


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
    values = on_returns(given, frame := as_frame(data), by_label=has_row_labels(data))
    if len(places := np.argwhere(values < 0)):
        row, column = places[0]
        raise ValueError(f"realized is negative for {label(frame.columns[column])} at {label(frame.index[row])}")
    if takes == "returns":
        _check_units(pd.DataFrame(values, frame.index, frame.columns), frame**2)
    return values


def checked(given: Data, returns: pd.DataFrame, *, by_label: bool) -> np.ndarray:
    """(T, N, 1): positive wherever there is a return, and in the returns' units squared."""
    values, present = on_returns(given, returns, by_label=by_label), returns.notna().to_numpy()
    for fault, wrong in (("missing", np.isnan(values)), ("not positive", values <= 0)):
        if len(places := np.argwhere(wrong & present)):
            (row, column), more = places[0], f" and {len(places) - 1:,} more rows" * (len(places) > 1)
            raise ValueError(
                f"realized is {fault} for {label(returns.columns[column])} at {label(returns.index[row])}{more}. "
                "To leave such rows out, make their returns NaN"
            )
    _check_units(pd.DataFrame(values, returns.index, returns.columns).where(present), returns**2)
    return values[..., None]


def _check_units(realized: pd.DataFrame, squares: pd.DataFrame) -> None:
    """An outlier misleads the means and many zeros mislead the medians, so both must be off."""
    ratios = pd.concat(
        [realized.mean() / squares.mean(), _MEDIAN_SQUARE * realized.median() / squares.median()], axis=1
    )
    is_off = (ratios > _OTHER_UNITS).all(axis=1) | (ratios < 1 / _OTHER_UNITS).all(axis=1)
    if len(off := ratios.iloc[:, 0][is_off & (squares.count() >= _FEWEST_ROWS) & (squares.mean() > 0)]):
        raise ValueError(
            f"realized is {off.iloc[0]:.2g} times the squared returns of {label(off.index[0])}, so it is in other "
            "units. It must be a variance for one period, in the returns' units squared"
        )

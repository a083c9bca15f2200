"""The realized variances of a command: which column of their file, and in what units."""

import dataclasses

import numpy as np
import pandas as pd

from torchvol.data import label
from torchvol.data.ranges import range_variance
from torchvol.data.realized_variances import UNITS, as_variance, misfits
from torchvol.data.vocabulary import QUOTE_FIELDS, word
from torchvol.errors import DataWarning, check_choice, collected_warnings, list_some, warn
from torchvol.reading.files import fulfil
from torchvol.reading.request import Request

RANGE = "range"
# A variance that leaves out the night is up to a few times too small. Beyond this it is in other units.
_MOST_MISFIT = 5.0
_GOOD_FIT = 2.0


def range_of_quotes(files: list[str], prices: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Each quote is adjusted as its `prices` are, so that no split or dividend counts as a move in the night."""
    fields = []
    for name in QUOTE_FIELDS:
        # Reading the prices has warned of whatever is odd in these files.
        with collected_warnings():
            table = fulfil(files, dataclasses.replace(request, kind=None, quote_field=name))
        if table.shape[1] == prices.shape[1] == 1:
            table = table.set_axis(prices.columns, axis=1)
        if len(absent := prices.columns.difference(table.columns, sort=False)):
            raise ValueError(f"--realized range needs the {name} of every series, and {list_some(absent)} has none")
        fields.append(table.where(table > 0).reindex_like(prices))
    adjustment = prices / fields[-1]
    opening, high, low, close = (table * adjustment for table in fields)
    return range_variance(opening, high, low, close)


def chosen_measure(table: pd.DataFrame, data: pd.DataFrame, source: str) -> pd.DataFrame:
    if data.shape[1] == 1 < table.shape[1] and data.columns[0] not in table.columns:
        raise ValueError(
            f"{source} has the measures {list_some(table.columns, 12)}, and none is named {label(data.columns[0])}; "
            "choose one with --realized-column"
        )
    return table


def in_squared_units(table: pd.DataFrame, returns: pd.DataFrame, units: str | None, source: str) -> pd.DataFrame:
    """As variances of one row. Without `units`, only what can't be mistaken is converted, with a warning."""
    if units is not None:
        check_choice("--realized-units", units, UNITS)
        return as_variance(table, units)
    try:
        times_off = misfits(table, returns)
    except ValueError:
        # It may be that of portfolios. If it matches nothing, the call that takes it says so.
        return table
    if np.isnan(times_off["variance"]):
        return table
    says_volatility = all(word(name).endswith(("volatility", "vol")) for name in table.columns)
    best = min(times_off, key=lambda name: times_off[name])
    if times_off["variance"] <= (_GOOD_FIT if says_volatility else _MOST_MISFIT):
        return table
    is_decimal = best == "decimal-variance" and times_off[best] <= _MOST_MISFIT
    if is_decimal or (says_volatility and "volatility" in best and times_off[best] <= _GOOD_FIT):
        warn(f"{source} was taken for {UNITS[best].meaning}, and converted; if not, set --realized-units", DataWarning)
        return as_variance(table, best)
    if times_off[best] <= _GOOD_FIT:
        raise ValueError(
            f"{source} is {times_off['variance']:.2g} times off the squared returns, so it is in other units. It fits "
            f"them as {UNITS[best].meaning}: if so, give --realized-units {best}"
        )
    return table

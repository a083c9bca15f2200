"""Positions as a user gives them, checked and matched to the columns of prices or returns."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchvol.data import Data, in_time, label, rows_of
from torchvol.data.asset_names import AssetNames
from torchvol.data.tables import as_pandas
from torchvol.data.timeline import comparable
from torchvol.errors import DataWarning, advice, warn

# Few books have no asset whose daily volatility in percent is above this.
_CALMEST_PERCENT = 0.12


def admit_positions(given: Data, assets: pd.Index) -> pd.Series | pd.DataFrame:
    """A Series by asset, or a table (date, asset) in time order. A name that the assets lack is kept as it is."""
    if isinstance(given, Mapping):
        given = pd.Series(given, dtype=object)
    given = as_pandas(given)
    if not isinstance(given, pd.Series | pd.DataFrame):
        raise TypeError(
            "positions must be a Series or dict of money by asset, or a table (date, asset), not "
            f"{type(given).__name__}. For a file, use tv.read_positions"
        )
    is_dated = isinstance(given, pd.DataFrame)
    table = given if is_dated else given.to_frame().T
    names = AssetNames(assets)
    if is_dated and any(name in names for name in table.index) and not any(name in names for name in table.columns):
        raise ValueError(
            "a table of positions has a row for each date and a column for each asset; for one date give a Series"
        )
    amounts = (
        table.apply(pd.to_numeric, errors="coerce").astype(float)
        if object in table.dtypes.tolist()
        else table.astype(float)
    )
    # In a table, a blank is an asset that is not held on that date.
    is_wrong = ~np.isfinite(amounts.to_numpy()) & (table.notna().to_numpy() | (not is_dated))
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        when = f" at {label(table.index[row])}" if is_dated else ""
        value = table.astype(object).iloc[row, column]
        raise ValueError(f"the position in {label(table.columns[column])}{when} must be a finite number, not {value!r}")
    matched = pd.Index(
        [name if names.find(name) is None else names.find(name) for name in table.columns], tupleize_cols=False
    )
    if matched.has_duplicates:
        raise ValueError(f"positions name the asset {label(matched[matched.duplicated()][0])} more than once")
    if amounts.empty:
        raise ValueError("there are no positions")
    amounts = amounts.set_axis(matched.rename("asset"), axis=1).fillna(0.0)
    if not is_dated:
        return amounts.iloc[0].rename("position")
    if amounts.index.has_duplicates:
        raise ValueError(
            f"positions have the date {label(amounts.index[amounts.index.duplicated()][0])} more than once"
        )
    return amounts.iloc[in_time(amounts.index).argsort()]


def row_in_force(positions: pd.DataFrame, dates: pd.Index) -> np.ndarray:
    """For each date, the row that holds from its close, or -1 before the first."""
    own, theirs = comparable(positions.index, dates)
    try:
        return own.searchsorted(theirs, "right") - 1
    except (TypeError, ValueError):
        raise ValueError(
            f"the positions have dates like {label(positions.index[0])}, unlike the data's {label(dates[0])}"
        ) from None


def check_loss_levels(levels: Sequence[float] | float) -> None:
    """A book's gains have no use as a risk figure, so a level near 1 is surely a confidence level."""
    for level in np.ravel(levels).tolist():
        if isinstance(level, float) and 0.5 < level < 1:
            raise ValueError(
                f"a level is the chance of a worse loss. For the {100 * level:g}% value at risk, use "
                f"{advice('the level', '--level')} "
                f"{1 - level:.6g}"
            )


def check_percent_returns(returns: pd.DataFrame) -> None:
    """Decimal returns would make every gain and every risk figure a hundred times too small."""
    if returns.std().max() < _CALMEST_PERCENT:
        warn(
            "positions are revalued by percent log returns, and these look like decimals. Use tv.log_returns(prices)",
            DataWarning,
        )


def followed_by(old: Data, new: Data, dates: pd.Index, last_seen: object) -> pd.DataFrame:
    """One table of admitted positions: the old ones before the date `last_seen`, and from then on the new ones."""
    turn = int(rows_of(pd.Index([last_seen]), dates, "data")[0])
    if turn < 0:
        raise ValueError(f"the data lack the row {label(last_seen)}, which was forecast; give the whole table so far")
    tables = [its if isinstance(its, pd.DataFrame) else its.to_frame(dates[0]).T for its in (old, new)]
    old_row, new_row = (row_in_force(table, dates) for table in tables)
    is_new = (np.arange(len(dates)) >= turn) & (new_row >= 0)
    row = np.where(is_new, len(tables[0]) + new_row, old_row)
    changes = np.flatnonzero(np.diff(row, prepend=-1))
    return pd.concat(tables).fillna(0.0).iloc[row[changes]].set_axis(dates[changes])

"""Portfolio weights, and the portfolios' returns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchvol.data.frames import Data, is_labelled
from torchvol.data.staleness import is_trading
from torchvol.data.tables import as_pandas
from torchvol.data.wording import label, plural
from torchvol.errors import DataWarning, list_some, warn

# In place of weights, for a backtest in which each model chooses its own.
MIN_VARIANCE = "min_variance"


def admit_weights(given: Data, series: pd.Index) -> pd.DataFrame:
    """(series, portfolio). An asset that is not named, or is blank in a table, is not held. None is equal weights."""
    if given is None:
        return pd.DataFrame({"equal": 1 / len(series)}, series)
    if isinstance(given, Mapping):
        is_table = any(isinstance(value, Mapping | pd.Series) for value in given.values())
        given = pd.DataFrame(given) if is_table else pd.Series(given, dtype=object)
    given = given.detach().cpu().numpy() if hasattr(given, "detach") else as_pandas(given)
    if not is_labelled(given):
        if np.ndim(given) not in (1, 2) or len(given) != len(series):
            raise ValueError(f"weights without labels must have a row for each of the {len(series)} series")
        given = (pd.Series if np.ndim(given) == 1 else pd.DataFrame)(given, series)
    is_one = isinstance(given, pd.Series)
    table = given.to_frame("portfolio" if given.name is None else given.name) if is_one else given
    table = table.set_axis(table.index.to_flat_index())
    for labels, what in ((table.index, "asset"), (table.columns, "portfolio")):
        if labels.has_duplicates:
            raise ValueError(f"weights name the {what} {label(labels[labels.duplicated()][0])} more than once")
    if len(unknown := table.index.difference(series, sort=False)):
        is_transposed = table.columns.isin(series).all()
        hint = "; give a row for each asset and a column for each portfolio" if is_transposed else ""
        raise ValueError(f"weights name {list_some(list(map(label, unknown)))}, which the data lack{hint}")
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    if len(places := np.argwhere(~np.isfinite(numbers.to_numpy()) & (table.notna().to_numpy() | is_one))):
        row, column = places[0]
        asset = label(table.index[row])
        value = table.astype(object).iloc[row, column]
        hint = "; give 0 if it is not held" if pd.isna(value) else ""
        raise ValueError(f"the weight of {asset} must be a finite number, not {value!r}{hint}")
    numbers = numbers.reindex(series).fillna(0.0)
    if numbers.empty or len(empty := numbers.columns[(numbers == 0).all()]):
        raise ValueError(f"the portfolio {'' if numbers.empty else label(empty[0]) + ' '}holds nothing")
    return numbers


def portfolio_returns(returns: pd.DataFrame, weights: pd.DataFrame) -> pd.DataFrame:
    """The weighted sums. A closed asset adds 0, and a portfolio has no return while one of its assets is gone."""
    whole = returns.index
    returns = returns.dropna(how="all")
    present = returns.notna().to_numpy()
    is_owned = weights.to_numpy() != 0
    trading = is_trading(present)
    has_return = (~trading @ is_owned == 0) & (present @ is_owned)
    counted = has_return @ is_owned.T
    if (closed := ~present & counted).any():
        which = list_some([label(name) for name in returns.columns[closed.any(0)]])
        warn(f"{closed.sum():,} missing returns of {which} count as 0 in the portfolios, as on a holiday", DataWarning)
    for name, its in zip(weights.columns, is_owned.T, strict=True):
        if (gone := ~trading[:, its]).any():
            dates = returns.index[gone.any(1)]
            names = [label(asset) for asset in returns.columns[its][gone.any(0)]]
            span = f"{plural(len(dates), 'date')} between {label(dates[0])} and {label(dates[-1])}"
            warn(f"the portfolio {label(name)} has no return on {span}, for want of {list_some(names)}", DataWarning)
    return (returns.fillna(0.0) @ weights).where(has_return).reindex(whole)


def warn_of_added_log_returns(returns: pd.DataFrame, weights: pd.DataFrame) -> None:
    """For percent log returns. Their weighted sum is near a portfolio's own return only while the moves are small."""
    added = returns.fillna(0.0) @ weights
    gained = 100 * np.expm1(returns.fillna(0.0) / 100) @ weights
    if ((gained - added).abs() > added.std() / 2).any(axis=None):
        date, portfolio = (gained - added).abs().stack().idxmax()
        warn(
            f"weights add up log returns, which gives {added.at[date, portfolio]:.3g}% for {label(portfolio)} at "
            f"{label(date)}, when it really made {gained.at[date, portfolio]:.3g}%. To judge real gains, use "
            "--positions",
            DataWarning,
        )

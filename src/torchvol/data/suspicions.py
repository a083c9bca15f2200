"""Warnings about data that can be used, but are probably not what the user meant."""

import numpy as np
import pandas as pd

from torchvol.data.frames import label
from torchvol.errors import DataWarning, list_some, warn

_SPLIT_RATIOS = np.log([2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 50, 100])
# A day's own move on top of a split, and how far a split must stand out from the mean absolute return.
_SPLIT_SLACK, _SPLIT_PROMINENCE = 0.06, 10


def warn_of_splits(returns: pd.DataFrame) -> None:
    """Look for lone moves the size of a common split ratio, in percent or in decimal log returns."""
    sizes = np.abs(returns.to_numpy())
    typical = np.nansum(sizes, 0) / np.maximum((sizes > 0).sum(0), 1)
    columns, rows = np.nonzero(_SPLIT_PROMINENCE * typical[:, None] < sizes.T)
    # No asset's mean absolute return is 10% a period in decimals, or as little as 0.1 in percent.
    moves = sizes[rows, columns] / np.where(typical[columns] < 0.1, 1, 100)
    likely = (np.abs(moves[:, None] - _SPLIT_RATIOS) < _SPLIT_SLACK).any(-1)
    # Real crashes are often the size of a three-for-two split, so that one must match more closely.
    likely |= (np.abs(moves - np.log(1.5)) < _SPLIT_SLACK / 2) & (returns.to_numpy()[rows, columns] < 0)
    places = [
        f"{label(returns.columns[c])} at {label(returns.index[r])}"
        for r, c in zip(rows[likely], columns[likely], strict=True)
    ]
    if places:
        warn(
            f"a return looks like an unadjusted split: {list_some(places, 10)}. Use adjusted prices",
            DataWarning,
        )


def warn_of_prices(returns: pd.DataFrame) -> None:
    """Prices are positive and move little against their spread. Returns are neither."""
    values = returns.to_numpy()
    suspects = []
    for column in np.flatnonzero(~(values <= 0).any(0)):
        series = values[:, column][~np.isnan(values[:, column])]
        if len(series) >= 10 and np.mean(np.diff(series) ** 2) < 0.5 * series.var():
            suspects.append(label(returns.columns[column]))
    if suspects:
        warn(
            f"these look like prices, not returns: {list_some(suspects)}. Use tv.log_returns first",
            DataWarning,
        )


def warn_of_returns(prices: pd.DataFrame) -> None:
    """Gross returns are positive like prices, but one says nothing about the next."""
    values = prices.to_numpy()
    suspects = []
    for column, series in zip(prices.columns, values.T, strict=True):
        logs = np.log(series[~np.isnan(series)])
        if len(logs) >= 50 and np.mean(np.diff(logs) ** 2) > 1.4 * logs.var() > 0:
            suspects.append(label(column))
    if suspects:
        warn(f"these look like returns, not prices: {list_some(suspects)}", DataWarning)


def warn_of_zeros(returns: pd.DataFrame) -> None:
    values = returns.to_numpy()
    share = (values == 0).sum(0) / np.maximum((~np.isnan(values)).sum(0), 1)
    stale = [f"{label(returns.columns[at])} ({share[at]:.0%})" for at in np.flatnonzero((share > 0.25) & (share < 1))]
    if stale:
        warn(f"many returns are exactly zero, which no continuous density describes: {list_some(stale)}", DataWarning)

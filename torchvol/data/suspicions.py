"""Warnings about data that can be used, but are probably not what the user meant."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.data.staleness import LONG_RUN_OF_ZEROS, MANY_ZEROS, STALE_ZEROS, longest_run
from torchvol.data.timeline import as_dates
from torchvol.data.wording import label
from torchvol.errors import DataWarning, advice, list_some, warn

_SPLIT_RATIOS = np.log([2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 50, 100])
# A day's own move on top of a split, and how far a split must stand out from the mean absolute return.
_SPLIT_SLACK = 0.06
_SPLIT_PROMINENCE = 10
_WILDEST_DECIMAL = 0.03
# In mean absolute returns. A wrong price is undone to within a share of itself.
_JUMP_PROMINENCE = 6
_WRONG_PRICE_PROMINENCE = 15
_UNDONE = 0.12
_LEAST_WRONG_PRICE = 0.3
_RECENT_ROWS = 60
_MISSING_CODES = (
    -99.99,
    -99.9,
    -99.0,
    -88.0,
    -77.0,
    -66.0,
    -999.0,
    -999.9,
    -999.99,
    -9999.0,
    -99999.0,
    9999.0,
    99999.0,
)


def _is_split(moves: np.ndarray) -> np.ndarray:
    # Real crashes are often the size of a three-for-two split, so that one must match more closely.
    whole = (np.abs(np.abs(moves)[:, None] - _SPLIT_RATIOS) < _SPLIT_SLACK).any(-1)
    return whole | (np.abs(moves + np.log(1.5)) < _SPLIT_SLACK / 2)


def warn_of_jumps(returns: pd.DataFrame, *, in_percent: bool = False) -> None:
    """Look at the largest moves of log returns, which may be percent or decimal."""
    values = returns.to_numpy()
    sizes = np.abs(values)
    typical = np.nansum(sizes, 0) / np.maximum((sizes > 0).sum(0), 1)
    if not len(found := np.flatnonzero(_JUMP_PROMINENCE * typical[:, None] < sizes.T)):
        return
    columns, rows = np.divmod(found, len(values))
    prominence = sizes[rows, columns] / typical[columns]

    # A huge move that the next row undoes is a wrong price.
    moves = values[rows, columns]
    following = values[np.minimum(rows + 1, len(values) - 1), columns]
    is_undone = (prominence > _WRONG_PRICE_PROMINENCE) & (np.abs(moves + following) < _UNDONE * np.abs(moves))
    # Crashes too are undone the next day, but are seldom this large.
    unit = np.where(in_percent | (typical[columns] > _WILDEST_DECIMAL), 100, 1)
    is_undone &= np.abs(moves) > _LEAST_WRONG_PRICE * unit
    if is_undone.any():
        places = _places(returns, rows[is_undone], columns[is_undone])
        warn(f"a huge return is undone by the next: {places}. If the price is wrong, make it NaN", DataWarning)

    before = values[np.maximum(rows[:, None] - np.arange(1, STALE_ZEROS + 1), 0), columns[:, None]]
    is_delayed = (rows >= STALE_ZEROS) & (before == 0).all(-1)
    if is_delayed.any():
        warn(
            f"a jump follows a run of zero returns: {_places(returns, rows[is_delayed], columns[is_delayed])}. If the "
            "quotes were stale, it is the move of the whole run; make the run and the jump NaN",
            DataWarning,
        )
    if (stands_out := prominence > _SPLIT_PROMINENCE).any():
        _warn_of_splits(returns, rows[stands_out], columns[stands_out], typical, in_percent=in_percent)


def _places(returns: pd.DataFrame, rows: np.ndarray, columns: np.ndarray) -> str:
    named = zip(returns.columns[columns], returns.index[rows], strict=True)
    return list_some([f"{label(series)} at {label(date)}" for series, date in named], 10)


def _warn_of_splits(
    returns: pd.DataFrame, rows: np.ndarray, columns: np.ndarray, typical: np.ndarray, *, in_percent: bool
) -> None:
    """Of the moves at these places, those the size of a common split ratio."""
    moves = returns.to_numpy()[rows, columns]
    likely = _is_split(moves / 100)
    if not in_percent:
        # A quiet series in percent looks much like a wild one in decimals, so a decimal split needs more evidence:
        # a usual size of the other returns, a fall unless it is very large, and a night before it.
        could_be = (typical[columns] < _WILDEST_DECIMAL) & ((moves < 0) | (moves > 1.3))
        if could_be.any() and (dates := as_dates(returns.index)) is not None:
            could_be &= ~dates.normalize().duplicated()[rows]
        likely |= could_be & _is_split(moves)
    if likely.any():
        places = _places(returns, rows[likely], columns[likely])
        warn(f"a return looks like an unadjusted split: {places}. Use adjusted prices", DataWarning)


def moves_like_a_level(series: np.ndarray) -> bool:
    return len(series) >= 10 and bool(np.mean(np.diff(series) ** 2) < 0.5 * series.var())


def _take_returns() -> str:
    return advice("Use tv.log_returns first", "Use --input prices")


def warn_of_prices(returns: pd.DataFrame) -> None:
    """Prices are positive and move little against their spread. Returns are neither."""
    values = returns.to_numpy()
    suspects = []
    for column in np.flatnonzero(~(values <= 0).any(0)):
        series = values[:, column][~np.isnan(values[:, column])]
        if moves_like_a_level(series):
            suspects.append(label(returns.columns[column]))
    if suspects:
        warn(
            f"these look like prices, not returns: {list_some(suspects)}. {_take_returns()}",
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
        way_out = advice("", ". If so, use --input returns")
        warn(f"these look like returns, not prices: {list_some(suspects)}{way_out}", DataWarning)


def warn_of_zeros(returns: pd.DataFrame) -> None:
    values = returns.to_numpy()
    share = (values == 0).sum(0) / np.maximum((~np.isnan(values)).sum(0), 1)
    stale = [
        f"{label(returns.columns[at])} ({share[at]:.0%})" for at in np.flatnonzero((share > MANY_ZEROS) & (share < 1))
    ]
    if stale:
        warn(f"many returns are exactly zero, which no continuous density describes: {list_some(stale)}", DataWarning)
    warn_of_runs(returns, "returns")


def warn_of_runs(moves: pd.DataFrame, what: str) -> None:
    values = moves.to_numpy()
    places = []
    is_zero = values == 0
    # Any long run, with or without missing rows in it, has three neighbours that are zero or missing.
    is_still = is_zero | np.isnan(values)
    suspects = (is_zero.sum(0) >= LONG_RUN_OF_ZEROS) & (is_still[2:] & is_still[1:-1] & is_still[:-2]).any(0)
    for column in np.flatnonzero(suspects):
        rows = np.flatnonzero(~np.isnan(values[:, column]))
        first, length = longest_run(values[rows, column] == 0)
        if LONG_RUN_OF_ZEROS <= length < len(rows):
            start, end = (label(moves.index[rows[at]]) for at in (first, first + length - 1))
            places.append(f"{label(moves.columns[column])} ({length:,} from {start} to {end})")
    if places:
        warn(
            f"a long run of {what} is exactly zero: {list_some(places)}. If it is a halt or a stale quote, make it NaN",
            DataWarning,
        )


def warn_of_missing_codes(frame: pd.DataFrame) -> None:
    """Vendors' codes for a missing value, where they lie far outside the other values."""
    values = frame.to_numpy()
    places = []
    rows, columns = np.nonzero(np.abs(values) >= 66)
    for column in np.unique(columns[np.isin(values[rows, columns], _MISSING_CODES)]) if len(rows) else ():
        if (coded := is_missing_code(values[:, column])).any():
            row = int(coded.argmax())
            places.append(f"{values[row, column]:g} in {label(frame.columns[column])} at {label(frame.index[row])}")
    if places:
        warn(f"a value looks like a code for missing: {list_some(places)}. If so, make it NaN", DataWarning)


def is_missing_code(values: np.ndarray, codes: Sequence[float] = _MISSING_CODES) -> np.ndarray:
    """Which of one series' values are such a code."""
    coded = np.isin(values, codes)
    others = np.abs(values[~coded & ~np.isnan(values)]) if coded.any() else values[:0]
    return coded & (np.abs(values) > 3 * np.quantile(others, 0.95)) if len(others) else coded


def warn_of_other_units(old: pd.DataFrame, new: pd.DataFrame, *, are_levels: bool) -> None:
    """Set newly arrived rows against the last ones before them. Percent and decimals are 100 times apart."""
    before = np.abs(old.ffill().to_numpy()[-_RECENT_ROWS:])
    after = np.abs(new.to_numpy())
    usual = np.nansum(before, 0) / np.maximum((before > 0).sum(0), 1)
    ratios = pd.DataFrame(np.where(after > 0, after, np.nan) / np.where(usual > 0, usual, np.nan), columns=new.columns)
    # A few small returns are no sign of anything, so those of all series are also judged together.
    enough = 1 if are_levels else 5
    pooled = ratios.stack().dropna()
    high = (ratios.median() > 20) | ((ratios.min() > 8) & (ratios.count() >= 3))
    low = (ratios.quantile(0.9) < 1 / 15) & (ratios.count() >= enough)
    low |= len(pooled) >= enough and pooled.quantile(0.9) < 1 / 15
    looks_like_prices = high & (new.min() > 0) & (not are_levels)
    for suspects, message in (
        (looks_like_prices, "look like prices, not returns: {}. " + _take_returns()),
        (high & ~looks_like_prices, "are far larger than the fit's: {}. Are they in other units?"),
        (low & (ratios.count() > 0), "are far smaller than the fit's: {}. Are they in other units?"),
    ):
        if suspects.any():
            warn("the new rows " + message.format(list_some([label(n) for n in new.columns[suspects]])), DataWarning)

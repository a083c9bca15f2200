"""Returns from prices, and variances from the range of each day's quotes."""

import math
from typing import Literal, get_args

import numpy as np
import pandas as pd

from torchvol.data.frames import Data, as_frame, is_labelled
from torchvol.data.suspicions import warn_of_jumps, warn_of_returns
from torchvol.data.wording import label
from torchvol.errors import DataWarning, advice, check_choice, list_some, warn

RangeMethod = Literal["garman-klass", "parkinson", "rogers-satchell"]
# In percent. Rounded or adjusted prices can put a close this far outside its range.
_ROUNDING = 0.05
# Real quotes have a few wrong rows. With more, the arguments are mixed up, or only the close is adjusted.
_MOST_WRONG = 0.2


def log_returns(prices: Data) -> Data:
    """Percent log returns: 100 × the change in the log of the `prices`, (time,) or (time, series).

    Returns:
        The same kind of object, with one row fewer. A long, polars or Arrow table gives a pandas table (time, series).
        A return after a gap spans the gap, and the gap itself stays NaN.

    Example:
        >>> tv.log_returns(pd.Series([100.0, 102.0, 101.0])).round(2).tolist()
        [1.98, -0.99]
    """
    frame = as_frame(prices, "prices")
    check_positive_prices(frame)
    warn_of_returns(frame)
    logs = np.log(frame)
    returns = 100 * (logs - logs.ffill().shift()).iloc[1:]
    warn_of_jumps(returns, in_percent=True)
    if isinstance(prices, pd.Series) and frame.index.equals(prices.index):
        return returns.iloc[:, 0].rename(prices.name)
    if is_labelled(prices):
        same_columns = isinstance(prices, pd.DataFrame) and prices.shape == frame.shape and prices.columns.nlevels > 1
        return returns.set_axis(prices.columns, axis=1) if same_columns else returns
    values = returns.to_numpy(copy=True) if np.ndim(prices) == 2 else returns.to_numpy(copy=True)[:, 0]
    if not hasattr(prices, "new_tensor"):
        return values
    # Apple's GPU has no float64.
    return (prices.cpu() if prices.is_mps else prices).double().new_tensor(values)


def check_positive_prices(prices: pd.DataFrame) -> None:
    values = prices.to_numpy()
    if (values <= 0).any():
        row, column = np.argwhere(values <= 0)[0]
        raise ValueError(
            f"prices must be positive, but column {label(prices.columns[column])!r} has {values[row, column]:g} "
            f"at {label(prices.index[row])}. "
            + advice("Are these returns already?", "If these are returns already, use --input returns")
        )


def range_variance(
    open: Data,
    high: Data,
    low: Data,
    close: Data,
    method: RangeMethod = "garman-klass",
    overnight: bool = True,
) -> Data:
    """Each day's variance from its range, in percent squared, to serve as `realized` or as a `proxy`.

    With u, d and c for 100 ln of the high, the low and the close over the open, it is

        "garman-klass":     (u - d)² / 2 - (2 ln 2 - 1) c²
        "parkinson":        (u - d)² / (4 ln 2)
        "rogers-satchell":  u (u - c) + d (d - c)

    Args:
        open, high, low, close: Series or tables (date, series), all adjusted alike for splits and dividends. A day
            whose open or close lies outside its range is NaN, with a warning.
        method: Which of those three.
        overnight: Add the squared return from the last close to the open, so that it covers the same time as a
            return from close to close. The first day is then NaN.

    Returns:
        A Series or DataFrame like `close`.

    Example:
        >>> quotes = pd.DataFrame({"open": [100, 101], "high": [102, 103], "low": [99, 100], "close": [100, 102]})
        >>> tv.range_variance(quotes["open"], quotes["high"], quotes["low"], quotes["close"]).round(2).tolist()
        [nan, 4.98]

    References:
        Parkinson (1980), The extreme value method for estimating the variance of the rate of return. Journal of
        Business.
        Garman and Klass (1980), On the estimation of security price volatilities from historical data. Journal of
        Business.
        Rogers and Satchell (1991), Estimating variance from high, low and closing prices. Annals of Applied
        Probability.
    """
    check_choice("method", method, get_args(RangeMethod))
    check_choice("overnight", overnight, (True, False))
    closes = as_frame(close, "close")
    given = {"open": open, "high": high, "low": low, "close": close}
    log_open, log_high, log_low, log_close = (_logs(prices, name, closes) for name, prices in given.items())
    up = log_high - log_open
    down = log_low - log_open
    change = log_close - log_open
    is_outside = (change.clip(lower=0) > up + _ROUNDING) | (change.clip(upper=0) < down - _ROUNDING)
    _check_ranges(is_outside, change.count())

    if method == "garman-klass":
        variance = (up - down) ** 2 / 2 - (2 * math.log(2) - 1) * change**2
    elif method == "parkinson":
        variance = (up - down) ** 2 / (4 * math.log(2))
    else:
        variance = up * (up - change) + down * (down - change)
    variance = variance.clip(lower=0).mask(is_outside)
    if overnight:
        variance += (log_open - log_close.ffill().shift()) ** 2
    return variance.iloc[:, 0].rename(close.name) if isinstance(close, pd.Series) and closes.shape[1] == 1 else variance


def _logs(given: Data, name: str, closes: pd.DataFrame) -> pd.DataFrame:
    """In percent, on the rows and columns of the closes. A lone column goes with a lone one, whatever its name."""
    prices = as_frame(given, name)
    if not is_labelled(given):
        if prices.shape != closes.shape:
            raise ValueError(f"{name} has the shape {prices.shape}, and close has {closes.shape}")
        prices = pd.DataFrame(prices.to_numpy(), closes.index, closes.columns)
    elif prices.shape[1] == closes.shape[1] == 1:
        prices = prices.set_axis(closes.columns, axis=1)
    if len(absent := closes.columns.difference(prices.columns, sort=False)):
        raise ValueError(f"{name} has no column for the series {list_some(absent)}")
    if not closes.index.isin(prices.index).any():
        raise ValueError(f"{name} has none of the dates of close")
    prices = prices.reindex(index=closes.index, columns=closes.columns)
    try:
        check_positive_prices(prices)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    return 100 * np.log(prices)


def _check_ranges(is_outside: pd.DataFrame, days: pd.Series) -> None:
    counts = is_outside.sum()
    if not counts.any():
        return
    if counts.sum() > max(1, _MOST_WRONG * days.sum()):
        raise ValueError(
            f"the open or the close lies outside the day's range on {counts.sum() / days.sum():.0%} of the days. Give "
            "open, high, low and close in that order, and adjust all four alike or none"
        )
    firsts = is_outside.idxmax()
    places = [f"{label(name)} ({count:,}, first at {label(firsts[name])})" for name, count in counts.items() if count]
    warn(f"days whose open or close lies outside their range have no variance: {list_some(places)}", DataWarning)

"""Returns from prices."""

import numpy as np
import pandas as pd

from torchvol.data.frames import Data, as_frame, is_labelled
from torchvol.data.suspicions import warn_of_jumps, warn_of_returns
from torchvol.data.wording import label
from torchvol.errors import advice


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

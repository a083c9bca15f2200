"""Returns from prices."""

import numpy as np
import pandas as pd

from torchvol.data.frames import Data, as_frame, is_labelled, label
from torchvol.data.suspicions import warn_of_returns, warn_of_splits


def log_returns(prices: Data) -> Data:
    """100 × the change in the log price, as the same kind of object with one row fewer.

    A return after a gap spans the gap, and the gap itself stays NaN.
    """
    frame = as_frame(prices, "prices")
    check_positive_prices(frame)
    warn_of_returns(frame)
    logs = np.log(frame)
    returns = 100 * (logs - logs.ffill().shift()).iloc[1:]
    warn_of_splits(returns)
    if isinstance(prices, pd.Series):
        return returns.iloc[:, 0].rename(prices.name)
    if is_labelled(prices):
        return returns.set_axis(prices.columns, axis=1)
    values = returns.to_numpy(copy=True) if np.ndim(prices) == 2 else returns.to_numpy(copy=True)[:, 0]
    return prices.double().new_tensor(values) if hasattr(prices, "new_tensor") else values


def check_positive_prices(prices: pd.DataFrame) -> None:
    values = prices.to_numpy()
    if (values <= 0).any():
        row, column = np.argwhere(values <= 0)[0]
        raise ValueError(
            f"prices must be positive, but column {label(prices.columns[column])!r} has {values[row, column]:g} "
            f"at {label(prices.index[row])}. Are these returns already?"
        )

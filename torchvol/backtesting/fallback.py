"""`on_failure=model`: another model's forecasts take the place of those that are not good."""

import numpy as np
import pandas as pd

from torchvol.fitting.estimates import GOOD_STATUSES

_PLACE = ("panel", "series", "origin", "horizon")


def lacks_forecasts(forecasts: pd.DataFrame) -> bool:
    return len(forecasts) > 0 and not forecasts["status"].isin(GOOD_STATUSES).all()


def with_fallback(forecasts: pd.DataFrame, fallback: pd.DataFrame) -> pd.DataFrame:
    """Where both have failed, the first model's row stays."""
    keys = [name for name in _PLACE if name in forecasts]
    failed = np.flatnonzero(~forecasts["status"].isin(GOOD_STATUSES))
    good = fallback[fallback["status"].isin(GOOD_STATUSES)]
    found = pd.MultiIndex.from_frame(good[keys]).get_indexer(pd.MultiIndex.from_frame(forecasts[keys].iloc[failed]))
    rows = forecasts.index[failed[found >= 0]]
    numbers = [name for name in forecasts.select_dtypes(float) if name not in (*keys, "target")]
    filled = forecasts.copy()
    filled.loc[rows, numbers] = good.reindex(columns=numbers).to_numpy(float)[found[found >= 0]]
    filled.loc[rows, "status"] = "fallback"
    return filled

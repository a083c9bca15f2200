"""A table of forecasts as totals over the horizon, and as annual volatilities."""

import math
import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchvol.errors import check_choice


@dataclass(frozen=True)
class Presentation:
    """The `total` and `annualize` of a forecast."""

    total: bool = False
    annualize: float | None = None

    def __post_init__(self) -> None:
        check_choice("total", self.total, (True, False))
        rows = self.annualize
        is_count = isinstance(rows, numbers.Real) and not isinstance(rows, bool) and 0 < float(rows) < math.inf
        if rows is not None and not is_count:
            raise ValueError(f"annualize must be the number of rows in a year, such as 252, not {rows!r}")

    def of(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """The table has the horizons 1 to H of each series in turn."""
        horizon = forecasts["horizon"]
        if self.total:
            by_series = forecasts[["mean", "variance"]].to_numpy().reshape(-1, horizon.max(), 2)
            mean, variance = by_series.cumsum(1).reshape(-1, 2).T
            forecasts = forecasts.assign(mean=mean, variance=variance)
        if self.annualize is not None:
            of_one_row = forecasts["variance"] / horizon if self.total else forecasts["variance"]
            forecasts = forecasts.assign(volatility=np.sqrt(self.annualize * of_one_row))
        return forecasts

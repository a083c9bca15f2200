"""What a forecast is asked for, how its table is to be shown, and the warnings for a tail that can't be given."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from torchvol.choices import Shocks
from torchvol.core import Dynamics, is_upper
from torchvol.errors import DataWarning, EstimationWarning, advice, argument, check_choice, check_count, warn
from torchvol.forecasting.paths import MOST_CELLS, resolved_seed
from torchvol.forecasting.tails import tail_names, tail_probability

SHOCKS = get_args(Shocks)
LONGEST_HORIZON = 10_000
PATHS_FOR_TAILS = 10_000


@dataclass(frozen=True)
class ForecastOptions:
    """What to forecast. `paths` and `seed` matter only where a forecast is simulated."""

    horizon: int = 1
    levels: tuple[float, ...] = ()
    paths: int | None = None
    seed: int | None = 0
    shocks: str = "model"

    @property
    def columns(self) -> list[str]:
        """The names of the columns that every forecast has."""
        return ["mean", "variance", *(name for level in self.levels for name in tail_names(level))]

    @classmethod
    def checked(
        cls, horizon: int, levels: Sequence[float] | float, paths: int | None, seed: int | None, shocks: str = "model"
    ) -> "ForecastOptions":
        check_choice("shocks", shocks, SHOCKS)
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        given = [levels] if isinstance(levels, numbers.Real | str) else list(levels)  # type: ignore[arg-type]
        if not all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in given):
            raise ValueError(
                f"{argument('levels', quoted=False)} must be probabilities between 0 and 1, such as 0.01, "
                f"not {levels!r}"
            )
        for level in filter(is_upper, map(float, given)):
            warn(
                f"the level {level:g} gives the upper tail, that of gains. For the {100 * level:g}% value at risk of "
                f"losses, use {advice('the level', '--level')} {1 - level:.6g}",
                DataWarning,
            )
        if paths is not None:
            check_count("paths", paths, 100, MOST_CELLS // horizon)
        return cls(int(horizon), tuple(dict.fromkeys(map(float, given))), paths, resolved_seed(seed), shocks)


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


def warn_of_unreliable_tails(model: Dynamics, options: ForecastOptions, residuals: int) -> None:
    """Warn of a tail that the sample or the model can't give. `residuals` is the fewest that any series has."""
    paths = options.paths or PATHS_FOR_TAILS
    for level in options.levels:
        one_in = round(1 / tail_probability(level))
        if options.shocks == "empirical" and 0 < residuals < one_in:
            warn(
                f"{residuals:,} residuals can't show the level {level:g}, which takes {one_in:,}: its value at risk is "
                "that of the worst of them, and is breached too often. Use a longer window, or "
                f"{argument('shocks', 'model')}",
                EstimationWarning,
            )
        if options.horizon > 1 and paths < one_in:
            warn(
                f"{paths:,} paths can't show the level {level:g}: its value at risk is that of the worst path. "
                f"Use {100 * one_in:,} paths",
                EstimationWarning,
            )
    if options.levels and options.horizon > 1 and options.shocks == "model" and not model.recursion.has_shortfall:
        warn(
            f"under {model.source!r} the shortfall beyond one step is infinite, so the simulated one hangs on the "
            f"seed. The value at risk is sound. For a shortfall, use {argument('shocks', 'empirical')}",
            EstimationWarning,
        )

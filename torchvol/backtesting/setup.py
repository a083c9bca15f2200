"""What a model is handed to cut its part of a backtest into jobs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchvol.backtesting.continuing import EarlierRun
from torchvol.backtesting.schedule import Chunk, Schedule
from torchvol.core import Dynamics
from torchvol.fitting.options import OptimizerOptions
from torchvol.fitting.panel import Panel
from torchvol.forecasting.options import ForecastOptions


@dataclass(frozen=True)
class ModelData:
    """`panel` holds the series to forecast. A model of many assets is fitted to the `assets` and not to those.

    Its series are then portfolios, and `holdings` says what they hold. With `earlier`, the backtest goes on from there.
    `params` (N, P) take the place of any estimation.
    """

    dynamics: Dynamics
    panel: Panel
    assets: Panel | None = None
    holdings: Any = None
    earlier: EarlierRun | None = None
    params: np.ndarray | None = None

    @property
    def fitted_to(self) -> Panel:
        return self.panel if self.assets is None else self.assets


@dataclass(frozen=True)
class JobSettings:
    schedule: Schedule
    optimizer: OptimizerOptions
    forecast_options: ForecastOptions
    backend: str
    chunk_multiplier: int
    # Whether the last good estimates stand in for failed ones.
    carry: bool

    def chunks(
        self, dynamics: Dynamics, lengths: np.ndarray, earlier: EarlierRun | None, width: int = 1, first_origin: int = 0
    ) -> list[Chunk]:
        """For series of these lengths. `width` counts the series in each fit."""
        schedule = self.schedule
        horizon = self.forecast_options.horizon
        first_stop = np.full(len(lengths), max(schedule.window, first_origin + 1))
        unfinished = []
        if earlier is not None:
            unfinished = earlier.unfinished_fits(schedule, lengths, horizon, carry=self.carry)
            first_stop = earlier.next_stops(schedule, lengths, first_stop)
        starts = self.optimizer.starts or dynamics.plan.count
        return [*unfinished, *schedule.chunks(lengths, first_stop, starts, horizon, self.chunk_multiplier, width)]

    @property
    def of_every_job(self) -> tuple[int, OptimizerOptions, ForecastOptions, str]:
        """The fields of a `Job` that follow its chunk."""
        return self.schedule.step, self.optimizer, self.forecast_options, self.backend

"""What a model is handed to cut its part of a backtest into jobs."""

from dataclasses import dataclass

import numpy as np

from torchvol.backtesting.schedule import Chunk, Schedule
from torchvol.core import Dynamics
from torchvol.fitting.options import OptimizerOptions
from torchvol.fitting.panel import Panel
from torchvol.forecasting.options import ForecastOptions


@dataclass(frozen=True)
class ModelData:
    """`panel` holds the series to forecast. A model of many assets is fitted to the `assets` and not to those.

    Its series are then portfolios, whose `weights` are (assets, portfolios).
    """

    dynamics: Dynamics
    panel: Panel
    assets: Panel | None = None
    weights: np.ndarray | None = None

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

    def chunks(self, dynamics: Dynamics, lengths: np.ndarray, width: int = 1) -> list[Chunk]:
        """For series of these lengths. `width` counts the series in each fit."""
        starts = self.optimizer.starts or dynamics.plan.count
        return self.schedule.chunks(lengths, starts, self.forecast_options.horizon, self.chunk_multiplier, width)

    @property
    def of_every_job(self) -> tuple[int, OptimizerOptions, ForecastOptions, str]:
        """The fields of a `Job` that follow its chunk."""
        return self.schedule.step, self.optimizer, self.forecast_options, self.backend

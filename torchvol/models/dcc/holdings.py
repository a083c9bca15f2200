"""What a portfolio backtest holds at each origin: given weights, or its own forecast's minimum-variance ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.backtesting.job import Arrays
from torchvol.core import Values
from torchvol.forecasting.options import ForecastOptions
from torchvol.models.dcc.recursion import unit_diagonal
from torchvol.models.dcc.risk import forecast_portfolios
from torchvol.models.dcc.scenarios import Scenarios


@dataclass(frozen=True)
class OriginBatch:
    """What a correlation model forecasts from some origins, for the n assets that it could fit.

    Attributes:
        q, target: (origins, n, n) the next Q, and S.
        p: The parameters, each (origins,).
        assets: Their (horizon, origins, n) `mean` and `variance`, NaN where there is no sane forecast.
        members: (origins, n) which of all the assets they are.
        weights: (origins, n, K) those of the job's portfolios.
        seen: (origins,) how many rows of returns there are up to each origin.
        scenarios: From the number of an origin, its joint paths.
    """

    q: Tensor
    target: Tensor
    p: Values
    assets: Values
    members: Tensor
    weights: Tensor
    seen: np.ndarray
    scenarios: Callable[[int], Scenarios | None]
    backend: str


@dataclass(frozen=True, eq=False)
class Holdings:
    """Constant `weights`, (assets, portfolios). A portfolio fails where an asset with a weight does.

    A kind that chooses its holdings at each origin has one column of zeros here. Rows are counted among those on
    which any asset has a return.
    """

    weights: np.ndarray

    @property
    def further_columns(self) -> list[str]:
        """Those of the table of forecasts, beyond the moments and tails."""
        return []

    @property
    def first_origin(self) -> int:
        return 0

    def holds_anything(self, origin: np.ndarray) -> np.ndarray:
        return np.ones(len(origin), bool)

    def forecast(self, batch: OriginBatch, options: ForecastOptions) -> Values:
        """Each column, (horizon, origins, K)."""
        return forecast_portfolios(
            batch.q, batch.target, batch.p, batch.assets, batch.weights, options, batch.scenarios, batch.backend
        )

    def summed_outcomes(self, origin: np.ndarray, target: np.ndarray, forecasts: Arrays) -> np.ndarray | None:
        """What was gained from each origin to its target. None if the portfolios' own returns tell that."""
        return None


@dataclass(frozen=True, eq=False)
class MinimumVariance(Holdings):
    """w = Σ⁻¹1 / 1ᵀΣ⁻¹1 for the next row's Σ, among the assets that have a forecast and a return on the origin's row.

    `returns` is (rows, assets).
    """

    returns: np.ndarray
    names: tuple[str, ...]

    @property
    def further_columns(self) -> list[str]:
        return [f"weight_{name}" for name in self.names]

    def forecast(self, batch: OriginBatch, options: ForecastOptions) -> Values:
        has_return = batch.q.new_tensor(~np.isnan(self.returns[batch.seen - 1])).gather(1, batch.members) > 0
        is_eligible = has_return & batch.assets.variance.isfinite().all(0)
        volatility = torch.where(is_eligible, batch.assets.variance[0].sqrt(), 0.0)
        covariance = unit_diagonal(batch.q) * volatility[:, :, None] * volatility[:, None]
        ones = is_eligible.double()
        solved = torch.linalg.solve_ex(covariance + torch.diag_embed(1 - ones), ones[..., None]).result
        weights = solved / solved.sum(1, keepdim=True)
        columns = super().forecast(replace(batch, weights=weights), options)
        of_all = weights.new_zeros(len(weights), len(self.names)).scatter_(1, batch.members, weights[..., 0])
        for name, column in zip(self.further_columns, of_all.T, strict=True):
            columns[name] = column[None, :, None].expand(options.horizon, -1, -1)
        return columns

    def summed_outcomes(self, origin: np.ndarray, target: np.ndarray, forecasts: Arrays) -> np.ndarray:
        totals = np.nancumsum(self.returns, 0)
        weights = np.stack([forecasts[name] for name in self.further_columns], -1)
        return (weights * (totals[target] - totals[origin])).sum(-1)

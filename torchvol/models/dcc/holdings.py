"""Portfolios of a correlation model's assets: what they hold at each origin, and their moments and tails."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values, nan_where_nan
from torchvol.forecasting.options import PATHS_FOR_TAILS, ForecastOptions
from torchvol.forecasting.tails import tail_columns, tails_of_sample
from torchvol.jobs.family import Arrays
from torchvol.models.dcc.recursion import CorrelationLaw, diagonal, unit_diagonal
from torchvol.models.dcc.scenarios import Scenarios

# Empirical shocks need this many rows on which every series has a return.
FEWEST_COMPLETE = 50


def weighted(values: Tensor, weights: Tensor) -> Tensor:
    """Values (..., n) and weights (n, K) give (..., K). An asset's NaN spoils only the portfolios that hold it."""
    is_bad = ~values.isfinite()
    return (values.masked_fill(is_bad, 0.0) @ weights).masked_fill(is_bad.double() @ weights.abs() > 0, torch.nan)


@dataclass(frozen=True)
class OriginBatch:
    """What a correlation model forecasts from some origins, for the n assets that it could fit.

    Attributes:
        origins: (origins,) their numbers among all that are forecast from.
        q, target: (origins, n, n) the next Q, and S.
        law: With parameters that are each (origins,).
        assets: Their (horizon, origins, n) `mean` and `variance`, NaN where there is no sane forecast.
        members: (origins, n) which of all the assets they are.
        seen: (origins,) how many rows of returns there are up to each origin.
        scenarios: From the position of an origin in this batch, its joint paths, or None if it has no estimates.
    """

    origins: Tensor
    q: Tensor
    target: Tensor
    law: CorrelationLaw
    assets: Values
    members: Tensor
    seen: np.ndarray
    scenarios: Callable[[int], Scenarios | None]
    backend: str


def moments(batch: OriginBatch, weights: Tensor) -> Values:
    """The `mean` and `variance` (horizon, origins, K) of portfolios with (origins, n, K) weights.

    Beyond one step, Q is taken to close its gap to S at the rate of the persistence.
    """
    assets = batch.assets
    left = (batch.law.persistence ** torch.arange(len(assets.variance), device=weights.device)[:, None])[..., None]
    sizes = torch.lerp(diagonal(batch.target), diagonal(batch.q), left)
    exposure = (assets.variance.nan_to_num() / sizes).sqrt()[..., None] * weights
    far, near = (
        (exposure * torch.einsum("oij,hojk->hoik", matrix, exposure)).sum(-2) for matrix in (batch.target, batch.q)
    )
    mean = weighted(nan_where_nan(assets.mean, assets.variance).transpose(0, 1), weights).transpose(0, 1)
    return Values(mean=mean, variance=nan_where_nan(torch.lerp(far, near, left), mean))


def summed_covariance(q: Tensor, target: Tensor, law: CorrelationLaw, variances: Tensor) -> Tensor:
    """The (n, n) covariance of the returns summed over the rows of (horizon, n) variances, with Q as in `moments`."""
    left = (law.persistence ** torch.arange(len(variances), device=q.device))[:, None]
    scales = (variances / torch.lerp(diagonal(target), diagonal(q), left)).sqrt()
    return q * (scales.T @ (left * scales)) + target * (scales.T @ ((1 - left) * scales))


def complete_rows(uncorrelated: Tensor) -> Tensor | None:
    """The rows on which every series has a residual, or None if they are too few to draw from."""
    rows = uncorrelated[~uncorrelated.isnan().any(-1)]
    return rows if len(rows) >= FEWEST_COMPLETE else None


def forecast_portfolios(batch: OriginBatch, weights: Tensor, options: ForecastOptions) -> Values:
    """The `moments` of portfolios with (origins, n, K) weights, and the columns for each level."""
    columns = moments(batch, weights)
    if not options.levels:
        return columns
    is_empirical = options.shocks == "empirical"
    tails = columns.mean.new_full((*columns.mean.shape, len(options.levels), 2), torch.nan)
    if not is_empirical:
        units = torch.stack([batch.law.unit_tail(level, batch.backend) for level in options.levels], 1)[:, None]
        tails[0] = columns.mean[0, ..., None, None] + columns.variance[0, ..., None, None].sqrt() * units
    for origin in range(len(weights)) if is_empirical or options.horizon > 1 else ():
        scenarios = batch.scenarios(origin)
        if scenarios is None or (is_empirical and scenarios.pool is None):
            columns.mean[:, origin] = torch.nan
            continue
        if scenarios.pool is not None:
            z = scenarios.pool @ torch.linalg.cholesky(unit_diagonal(scenarios.q)).T
            returns = batch.assets.mean[0, origin] + batch.assets.variance[0, origin].sqrt() * z
            tails[0, origin] = tails_of_sample(weighted(returns, weights[origin]).T[:, None], options.levels)
        if options.horizon > 1:
            drawn = scenarios.draw(options.paths or PATHS_FOR_TAILS, options.seed)
            sums = torch.cat([weighted(returns.mT, weights[origin]).mT for returns in drawn], -1).cumsum(0)
            tails[1:, origin] = tails_of_sample(sums[1:, :, None], options.levels)
    return Values(columns | tail_columns(nan_where_nan(tails, columns.mean[..., None, None]), options.levels))


@dataclass(frozen=True, eq=False)
class Holdings:
    """Constant `weights`, (assets, portfolios). A portfolio fails where an asset with a weight does.

    A kind that chooses its holdings at each origin has one column of zeros here. Rows are counted among those on
    which any asset has a return.
    """

    weights: np.ndarray

    @property
    def further_columns(self) -> list[str]:
        """The columns that the table of forecasts has beside the moments and tails."""
        return []

    @property
    def first_origin(self) -> int:
        """The first row on which anything is held."""
        return 0

    def holds_anything(self, origin: np.ndarray) -> np.ndarray:
        return np.ones(len(origin), bool)

    def of_portfolios(self, columns: np.ndarray) -> Self:
        """The holdings of only these portfolios, whose numbers rise."""
        return self if len(columns) == self.weights.shape[1] else replace(self, weights=self.weights[:, columns])

    def forecast(self, batch: OriginBatch, options: ForecastOptions) -> Values:
        """Every column of the forecasts, each (horizon, origins, portfolios)."""
        return forecast_portfolios(batch, batch.q.new_tensor(self.weights)[batch.members], options)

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
        columns = forecast_portfolios(batch, weights, options)
        of_all = weights.new_zeros(len(weights), len(self.names)).scatter_(1, batch.members, weights[..., 0])
        for name, column in zip(self.further_columns, of_all.T, strict=True):
            columns[name] = column[None, :, None].expand(options.horizon, -1, -1)
        return columns

    def summed_outcomes(self, origin: np.ndarray, target: np.ndarray, forecasts: Arrays) -> np.ndarray:
        totals = np.nancumsum(self.returns, 0)
        weights = np.stack([forecasts[name] for name in self.further_columns], -1)
        return (weights * (totals[target] - totals[origin])).sum(-1)

"""The moments and tails of portfolios, from their assets' forecasts."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvol.core import DENSITIES, Values
from torchvol.core.tails import mixture_tail
from torchvol.forecasting.empirical import Residuals
from torchvol.forecasting.options import PATHS_FOR_TAILS, ForecastOptions
from torchvol.forecasting.simulated_tails import tails_of_sums
from torchvol.models.dcc.recursion import diagonal, unit_diagonal
from torchvol.models.dcc.scenarios import Scenarios

# Empirical shocks need this many rows on which every series has a return.
FEWEST_COMPLETE = 50


def weighted(values: Tensor, weights: Tensor) -> Tensor:
    """Values (..., n) and weights (n, K) give (..., K). An asset's NaN spoils only the portfolios that hold it."""
    is_bad = ~values.isfinite()
    return (values.masked_fill(is_bad, 0.0) @ weights).masked_fill(is_bad.double() @ weights.abs() > 0, torch.nan)


def unpriced(variance: Tensor, options: ForecastOptions) -> Values:
    """Every column of a forecast as NaN where this is, and 0 elsewhere."""
    names = ["mean", "variance", *(f"{name}_{level:g}" for level in options.levels for name in ("var", "es"))]
    return Values(dict.fromkeys(names, 0 * variance))


def moments(q: Tensor, target: Tensor, p: Values, assets: Values, weights: Tensor) -> Values:
    """(horizon, origins, K). Beyond one step, Q is taken to close its gap to S by a + b a row.

    Args:
        q, target: (origins, n, n) the first Q, and S.
        p: The parameters, each (origins,).
        assets: Their (horizon, origins, n) `mean` and `variance`.
        weights: (origins, n, K).
    """
    left = ((p.a + p.b) ** torch.arange(len(assets.variance), device=q.device)[:, None])[..., None]
    sizes = torch.lerp(diagonal(target), diagonal(q), left)
    exposure = (assets.variance.nan_to_num() / sizes).sqrt()[..., None] * weights
    far, near = ((exposure * torch.einsum("oij,hojk->hoik", matrix, exposure)).sum(-2) for matrix in (target, q))
    mean = weighted((assets.mean + 0 * assets.variance).transpose(0, 1), weights).transpose(0, 1)
    return Values(mean=mean, variance=torch.lerp(far, near, left) + 0 * mean)


def summed_covariance(q: Tensor, target: Tensor, p: Values, variances: Tensor) -> Tensor:
    """(n, n) of the returns summed over the rows of (horizon, n) variances, with Q as in `moments`."""
    left = ((p.a + p.b) ** torch.arange(len(variances), device=q.device))[:, None]
    scales = (variances / torch.lerp(diagonal(target), diagonal(q), left)).sqrt()
    return q * (scales.T @ (left * scales)) + target * (scales.T @ ((1 - left) * scales))


def unit_tail(p: Values, level: float, backend: str) -> Tensor:
    """(..., 2) the quantile and shortfall of a portfolio's standardized return, for parameters that are each (...)."""
    density = DENSITIES["t" if "nu" in p else "normal"]
    c = Values({name: values.reshape(-1, 1) for name, values in p.items()})
    one = torch.ones_like(c.a)
    tails = mixture_tail(density.name, Values(c | density.constants(c)), one, 0 * one, one, level, backend)
    return torch.stack(tails, -1).view(*p.a.shape, 2)


def complete_rows(uncorrelated: Tensor) -> Tensor | None:
    rows = uncorrelated[~uncorrelated.isnan().any(-1)]
    return rows if len(rows) >= FEWEST_COMPLETE else None


def forecast_portfolios(
    q: Tensor,
    target: Tensor,
    p: Values,
    assets: Values,
    weights: Tensor,
    options: ForecastOptions,
    scenarios_from: Callable[[int], Scenarios | None],
    backend: str,
) -> Values:
    """As `moments`, with the columns for each level. `scenarios_from` takes the number of an origin."""
    columns = moments(q, target, p, assets, weights)
    is_empirical = options.shocks == "empirical"
    if not options.levels:
        return columns
    tails = columns.mean.new_full((*columns.mean.shape, len(options.levels), 2), torch.nan)
    if not is_empirical:
        units = torch.stack([unit_tail(p, level, backend) for level in options.levels], 1)[:, None]
        tails[0] = columns.mean[0, ..., None, None] + columns.variance[0, ..., None, None].sqrt() * units
    for origin in range(len(q)) if is_empirical or options.horizon > 1 else ():
        scenarios = scenarios_from(origin)
        if scenarios is None or (is_empirical and scenarios.pool is None):
            columns.mean[:, origin] = torch.nan
            continue
        if scenarios.pool is not None:
            z = scenarios.pool @ torch.linalg.cholesky(unit_diagonal(q[origin])).T
            outcomes = Residuals.of(
                weighted(assets.mean[0, origin] + assets.variance[0, origin].sqrt() * z, weights[origin])
            )
            tails[0, origin] = torch.stack([torch.stack(outcomes.tail(level), -1) for level in options.levels], -2)
        if options.horizon > 1:
            drawn = scenarios.draw(options.paths or PATHS_FOR_TAILS, options.seed)
            sums = torch.cat([weighted(returns.mT, weights[origin]).mT for returns in drawn], -1).cumsum(0)
            tails[1:, origin] = tails_of_sums(sums[1:, :, None], options.levels)
    for position, level in enumerate(options.levels):
        for measure, name in enumerate(("var", "es")):
            columns[f"{name}_{level:g}"] = tails[..., position, measure] + 0 * columns.mean
    return columns

"""Where a fit's forecasts tend and how fast, and what one shock does to them from there."""

import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.forecasting.forecast import forecast
from torchvol.forecasting.options import ForecastOptions
from torchvol.forecasting.paths import along_paths
from torchvol.jobs.fitted import Fitted

# Without a closed form, forecasts this far ahead stand in: the mean over their second half.
_FAR = ForecastOptions(horizon=2000, paths=200)
# A persistence this near 1 is on its bound.
_INTEGRATED = 1 - 1e-9


def persistence(fitted: Fitted) -> Tensor:
    """(N,), NaN where there are no estimates."""
    return torch.where(fitted.estimates.usable, _closed_forms(fitted)[0], torch.nan)


def long_run_variance(fitted: Fitted) -> Tensor:
    """(N,), NaN where the variance does not revert. Regressors stay at their means."""
    lasting, variance = _closed_forms(fitted)
    if variance is None:
        future = fitted.future(_FAR.horizon, mean_rows(fitted, _FAR.horizon))
        variance = (
            forecast(fitted.model, *fitted.state_and_constants, future, _FAR).variance[_FAR.horizon // 2 :].mean(0)
        )
    return torch.where(fitted.estimates.usable & ~(lasting >= _INTEGRATED) & variance.isfinite(), variance, torch.nan)


def mean_rows(fitted: Fitted, steps: int) -> Values:
    """Future rows on which each series' regressors are at their means."""
    panel = fitted.panel
    inside = torch.arange(len(panel.index), device=panel.lengths.device)[:, None, None] < panel.lengths[:, None]
    means = {name: torch.where(inside, rows, torch.nan).nanmean(0) for name, rows in panel.rows.items() if name != "y"}
    return Values({name: row.expand(steps, -1, -1) for name, row in means.items()})


def _closed_forms(fitted: Fitted) -> tuple[Tensor, Tensor | None]:
    p = fitted.model.space.named(fitted.estimates.params)
    return fitted.model.recursion.long_run(p, fitted.in_sample.summary, fitted.state_and_constants[1])


def news_impact(fitted: Fitted, variance: Tensor, shocks: Tensor) -> Tensor:
    """(shocks, N), for shocks in the data's units, on a day with the (N,) `variance`. Regressors are at their means."""
    model = fitted.model
    recursion = model.recursion
    future = fitted.future(2, mean_rows(fitted, 2))
    level = fitted.likelihood.summary.get("mean_rate")
    state, c = recursion.simulation_start(model.space.named(fitted.estimates.params), level)
    state = recursion.at_variance(state, future.first_row, c, variance)
    deviation = recursion.predict(state, future.first_row, c).variance.sqrt()

    def standardized(_: Values, lanes: Tensor) -> Tensor:
        return (shocks / deviation[lanes, None]).expand(2, -1, -1)

    def medians(count: int) -> Tensor:
        return shocks.new_full((2, len(shocks), count), 0.5)

    return along_paths(model, state, c, future, medians, _predicted, standardized).variance[1].T


def _predicted(drawn: Values) -> Values:
    return Values(variance=drawn.variance)

"""The next variance against today's shock, from the long-run variance."""

from torch import Tensor

from torchvol.core import Values
from torchvol.fitting.fitted import Fitted
from torchvol.forecasting.long_run import mean_rows
from torchvol.forecasting.paths import along_paths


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

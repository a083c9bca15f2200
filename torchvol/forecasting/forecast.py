"""Forecasts from the state at each origin: moments and tail risk."""

import functools

import torch

from torchvol.core import Dynamics, Sample, Values
from torchvol.forecasting.options import PATHS_FOR_TAILS, ForecastOptions
from torchvol.forecasting.paths import over_paths, simulator_of, stratified_uniforms
from torchvol.forecasting.tails import Residuals, tail_columns, tails_of_sample

_PATHS_FOR_MOMENTS = 2_000


def forecast(
    model: Dynamics,
    state: Values,
    c: Values,
    future: Sample,
    options: ForecastOptions,
    residuals: Residuals | None = None,
) -> Values:
    """Forecast from a state: `mean`, `variance`, and columns for regimes and each level, all (horizon, B, ...).

    With `residuals` the shocks are drawn from those, and every moment beyond one step is simulated.
    """
    state, c, future = model.recursion.for_horizon(state, c, future)

    def simulate() -> Values:
        noise = _noise(model, future, options.paths or _PATHS_FOR_MOMENTS, options.seed)
        return over_paths(
            model, state, c, future, noise, simulator_of(model).path_terms, lambda terms: terms.mean((2, 3)), shocks
        )

    shocks = None if residuals is None else residuals.shocks
    if shocks and options.horizon > 1:
        averages = simulate()
        projected = Values(averages, variance=averages.square - averages.mean**2)
    else:
        projected = model.recursion.project(state, c, future, simulate)
    columns = Values(mean=projected.mean, variance=projected.variance)
    if "weights" in projected and projected.weights.shape[-1] > 1:
        columns.update((f"probability_{k}", share) for k, share in enumerate(projected.weights.unbind(-1), 1))
    if options.levels:
        columns.update(_tail_risk(model, state, c, future, options, residuals))
    return columns


def _noise(model: Dynamics, future: Sample, paths: int, seed: int | None) -> Values:
    return simulator_of(model).noise(stratified_uniforms(future.windows.steps, paths, seed, future.device))


def _tail_risk(
    model: Dynamics, state: Values, c: Values, future: Sample, options: ForecastOptions, residuals: Residuals | None
) -> Values:
    """The quantile and shortfall of the observations summed from the origin: exact at one step."""
    tails = torch.empty(1, len(future), len(options.levels), 2, dtype=torch.float64, device=future.device)
    if options.horizon > 1:
        noise = _noise(model, future, options.paths or PATHS_FOR_TAILS, options.seed)
        reduce = functools.partial(tails_of_sample, levels=options.levels)
        tails = over_paths(
            model, state, c, future, noise, _total, reduce, None if residuals is None else residuals.shocks
        ).total
    for position, level in enumerate(options.levels):
        if residuals is None:
            exact = simulator_of(model).tail(state, future.first_row, c, level, future.backend)
        else:
            first = model.recursion.predict(state, future.first_row, c)
            var, es = first.mean + first.variance.sqrt() * residuals.tail(level).T
            exact = var, es
        tails[0, :, position, 0], tails[0, :, position, 1] = exact
    return tail_columns(tails, options.levels)


def _total(drawn: Values) -> Values:
    return Values(total=drawn.total)

"""Forecasts from the state at each origin: moments and tail risk."""

import functools
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.errors import DataWarning, check_choice, check_count, warn
from torchvol.fitting.fitted import Fitted
from torchvol.forecasting.empirical import SHOCKS, Residuals
from torchvol.forecasting.paths import MOST_CELLS, over_paths, resolved_seed, simulator_of, stratified_uniforms
from torchvol.forecasting.sanity import is_finite, is_sane
from torchvol.forecasting.simulated_tails import tails_of_sums
from torchvol.models.core import Dynamics, Sample, Values, is_upper

LONGEST_HORIZON = 10_000
_PATHS_FOR_MOMENTS, PATHS_FOR_TAILS = 2_000, 10_000


@dataclass(frozen=True)
class Outlook:
    """What to forecast. `paths` and `seed` matter only where a forecast is simulated."""

    horizon: int = 1
    levels: tuple[float, ...] = ()
    paths: int | None = None
    seed: int | None = 0
    shocks: str = "model"

    @classmethod
    def checked(
        cls, horizon: int, levels: Sequence[float] | float, paths: int | None, seed: int | None, shocks: str = "model"
    ) -> "Outlook":
        check_choice("shocks", shocks, SHOCKS)
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        given = [levels] if isinstance(levels, numbers.Real | str) else list(levels)  # type: ignore[arg-type]
        if not all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in given):
            raise ValueError(f"levels must be probabilities between 0 and 1, such as 0.01, not {levels!r}")
        for level in filter(is_upper, map(float, given)):
            warn(
                f"the level {level:g} gives the upper tail, that of gains. For the {100 * level:g}% value at risk of "
                f"losses, use the level {1 - level:.6g}",
                DataWarning,
            )
        if paths is not None:
            check_count("paths", paths, 100, MOST_CELLS // horizon)
        return cls(int(horizon), tuple(dict.fromkeys(map(float, given))), paths, resolved_seed(seed), shocks)


def forecast(
    model: Dynamics, state: Values, c: Values, future: Sample, outlook: Outlook, residuals: Residuals | None = None
) -> Values:
    """`mean` and `variance`, (horizon, B, ...), and the columns for regimes and for each level.

    With `residuals` the shocks are drawn from those, and every moment beyond one step is simulated.
    """
    state, c, future = model.recursion.facing(state, c, future)

    def simulate() -> Values:
        noise = _noise(model, future, outlook.paths or _PATHS_FOR_MOMENTS, outlook.seed)
        return over_paths(
            model, state, c, future, noise, simulator_of(model).path_terms, lambda terms: terms.mean((2, 3)), shocks
        )

    shocks = None if residuals is None else residuals.shocks
    if shocks and outlook.horizon > 1:
        averages = simulate()
        projected = Values(averages, variance=averages.square - averages.mean**2)
    else:
        projected = model.recursion.project(state, c, future, simulate)
    columns = Values(mean=projected.mean, variance=projected.variance)
    if "weights" in projected and projected.weights.shape[-1] > 1:
        columns.update((f"probability_{k}", share) for k, share in enumerate(projected.weights.unbind(-1), 1))
    if outlook.levels:
        columns.update(_tail_risk(model, state, c, future, outlook, residuals))
    return columns


def _noise(model: Dynamics, future: Sample, paths: int, seed: int | None) -> Values:
    return simulator_of(model).noise(stratified_uniforms(future.windows.steps, paths, seed, future.device))


def _tail_risk(
    model: Dynamics, state: Values, c: Values, future: Sample, outlook: Outlook, residuals: Residuals | None
) -> Values:
    """The quantile and shortfall of the observations summed from the origin: exact at one step."""
    tails = torch.empty(1, len(future), len(outlook.levels), 2, dtype=torch.float64, device=future.device)
    if outlook.horizon > 1:
        noise = _noise(model, future, outlook.paths or PATHS_FOR_TAILS, outlook.seed)
        reduce = functools.partial(tails_of_sums, levels=outlook.levels)
        tails = over_paths(
            model, state, c, future, noise, _total, reduce, None if residuals is None else residuals.shocks
        ).total
    columns = Values()
    for position, level in enumerate(outlook.levels):
        if residuals is None:
            exact = list(simulator_of(model).tail(state, future.first_row, c, level, future.backend))
        else:
            first = model.recursion.predict(state, future.first_row, c)
            exact = [first.mean + first.variance.sqrt() * z for z in residuals.tail(level)]
        for measure, name in enumerate(("var", "es")):
            tails[0, :, position, measure] = exact[measure]
            columns[f"{name}_{level:g}"] = tails[:, :, position, measure]
    return columns


def _total(drawn: Values) -> Values:
    return Values(total=drawn.total)


def residuals_of(fitted: Fitted, shocks: str) -> Residuals | None:
    check_choice("shocks", shocks, SHOCKS)
    return (
        None if shocks == "model" else Residuals.of(fitted.likelihood.standardized_residuals(fitted.estimates.params))
    )


def forecast_from_fit(fitted: Fitted, outlook: Outlook, rows: Values) -> tuple[Values, Tensor]:
    """The forecast's columns, NaN where none can be given, and (horizon, N) where one was withheld."""
    future, residuals = fitted.future(outlook.horizon, rows), residuals_of(fitted, outlook.shocks)
    state, c = fitted.state_and_constants
    columns = forecast(fitted.model, state, c, future, outlook, residuals)
    given, sane = fitted.estimates.usable.expand(outlook.horizon, -1), is_finite(columns)
    if fitted.estimated:
        sane = is_sane(fitted.model, columns, c, fitted.likelihood.sample, fitted.likelihood.summary.scale)
    for values in columns.values():
        values[~(given & sane)] = torch.nan
    return columns, given & ~sane

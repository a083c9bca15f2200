"""Whether one model's forecasts are better than another's by more than chance."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from torchvol.data import Data, in_time
from torchvol.errors import check_choice
from torchvol.evaluation.alignment import Aligned
from torchvol.evaluation.losses import loss_of, terms_of

_FEWEST_ROWS = 10
POOLED = "all"


def block_length(rows: int, overlapping: int) -> int:
    """Differences in loss last as long as a spell of volatility does. Both tests of them allow for this many rows."""
    return min(int(math.sqrt(rows)) + overlapping, rows)


def long_run_covariance(scores: np.ndarray, lags: int) -> np.ndarray:
    """Newey and West's sum over (T, k) scores. Its weights are those of a bootstrap with blocks of `lags` + 1."""
    lags = min(lags, len(scores) - 1)
    total = scores.T @ scores
    for lag in range(1, lags + 1):
        cross = scores[lag:].T @ scores[:-lag]
        total = total + (1 - lag / (lags + 1)) * (cross + cross.T)
    return total


def overlap(horizon: int, step: int) -> int:
    """How many later origins forecast part of the same stretch of time."""
    return math.ceil(horizon / step) - 1


def _loss_series(
    aligned: Aligned, loss: str | None, realized: Data, pooled: bool
) -> Iterator[tuple[object, int, np.ndarray]]:
    """(series, horizon, losses (models, origins)). Pooling averages over series and horizons at each origin."""
    losses = terms_of(aligned, loss_of(aligned, loss), realized)
    usable = aligned.shared & np.isfinite(losses).all(0)
    if not pooled:
        yield from ((name, horizon, losses[:, cases]) for name, horizon, cases in aligned.runs(usable))
    elif usable.any():
        origin = pd.factorize(in_time(aligned.labels("origin"))[usable], sort=True)[0]
        means = np.stack([np.bincount(origin, row[usable]) for row in losses]) / np.bincount(origin)
        yield POOLED, int(aligned.labels("horizon")[usable].max()), means


def diebold_mariano(
    aligned: Aligned, benchmark: str | None, loss: str | None, realized: Data, step: int, pooled: bool
) -> pd.DataFrame:
    benchmark = aligned.models[0] if benchmark is None else benchmark
    check_choice("benchmark", benchmark, list(aligned.models))
    rows = []
    for series, horizon, losses in _loss_series(aligned, loss, realized, pooled):
        for model, difference in zip(aligned.models, losses - losses[aligned.models.get_loc(benchmark)], strict=True):
            if model != benchmark:
                lags = block_length(len(difference), overlap(horizon, step)) - 1
                variance = long_run_covariance((difference - difference.mean())[:, None], lags)[0, 0]
                statistic = (
                    difference.sum() / math.sqrt(variance)
                    if variance > 0 and len(difference) >= _FEWEST_ROWS
                    else math.nan
                )
                rows.append(
                    (
                        model,
                        series,
                        horizon,
                        len(difference),
                        difference.mean(),
                        statistic,
                        2 * special.ndtr(-abs(statistic)),
                    )
                )
    return by_model(rows, ["count", "difference", "statistic", "p_value"], aligned)


def mincer_zarnowitz(aligned: Aligned, realized: Data, step: int) -> pd.DataFrame:
    forecasts, outcomes = aligned.forecast_and_outcome(realized)
    rows = []
    for model, good, forecast, outcome in zip(aligned.models, aligned.good, forecasts, outcomes, strict=True):
        for series, horizon, cases in aligned.runs(good & np.isfinite(outcome)):
            regression = _regress(
                outcome[cases], forecast[cases], overlap(horizon, step), is_variance=not aligned.of_yields
            )
            rows.append((model, series, horizon, len(cases), *regression))
    return by_model(
        rows, ["count", "intercept", "slope", "intercept_error", "slope_error", "r2", "statistic", "p_value"], aligned
    )


def _regress(outcome: np.ndarray, forecast: np.ndarray, overlapping: int, *, is_variance: bool) -> tuple[float, ...]:
    """Least squares with robust errors, and the test of intercept 0 and slope 1."""
    size = np.abs(forecast).mean()
    if len(outcome) < _FEWEST_ROWS or forecast.std() <= 1e-6 * size or not outcome.std():
        return (math.nan,) * 7
    design = np.column_stack([np.ones_like(forecast), forecast / size])
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ design.T @ outcome / size
    residuals = outcome / size - design @ coefficients
    lags = overlapping + int(4 * (len(outcome) / 100) ** (2 / 9))
    covariance = inverse @ long_run_covariance(design * residuals[:, None], lags) @ inverse
    if is_variance:
        statistic = _score_statistic(outcome, forecast, overlapping)
    else:
        gap = coefficients - [0, 1]
        statistic = float(gap @ np.linalg.pinv(covariance) @ gap)
    errors = np.sqrt(covariance.diagonal())
    explained = 1 - residuals.var() / (outcome / size).var()
    return *coefficients * [size, 1], *errors * [size, 1], explained, statistic, special.chdtrc(2, statistic)


def _score_statistic(outcome: np.ndarray, variance: np.ndarray, overlapping: int) -> float:
    """χ²(2) for the relative errors, outcome / variance - 1, having mean 0 and no correlation with ln variance.

    A Wald test of the regression rejects far too often, since the same few wild days decide its coefficients and their
    errors. Relative errors are of like size on all days, so their covariances can be pooled over time.
    """
    errors = outcome / variance - 1
    logs = np.log(variance)
    instruments = np.column_stack([np.ones_like(logs), logs - logs.mean()])
    centred = errors - errors.mean()
    covariance = centred.var() * instruments.T @ instruments
    for lag in range(1, min(overlapping + 1, len(errors))):
        cross = instruments[lag:].T @ instruments[:-lag]
        covariance += max(0.0, np.mean(centred[lag:] * centred[:-lag])) * (cross + cross.T)
    score = instruments.T @ errors
    return abs(float(score @ np.linalg.pinv(covariance) @ score))


def confidence_set(
    aligned: Aligned, loss: str | None, realized: Data, size: float, seed: int, step: int, pooled: bool
) -> pd.DataFrame:
    if not 0 < size < 1:
        raise ValueError(f"size must be between 0 and 1, not {size!r}")
    rows = []
    for series, horizon, losses in _loss_series(aligned, loss, realized, pooled):
        chances = _survival_chances(losses, size, seed, overlap(horizon, step))
        rows += [
            (model, series, horizon, mean, p, not p <= size)
            for model, mean, p in zip(aligned.models, losses.mean(1), chances, strict=True)
        ]
    return by_model(rows, ["loss", "p_value", "included"], aligned)


def _survival_chances(losses: np.ndarray, size: float, seed: int, overlapping: int) -> np.ndarray:
    """Hansen, Lunde and Nason's p-values. Models with identical losses share one."""
    from arch.bootstrap import MCS  # It takes seconds to import.

    distinct, twin = np.unique(losses, axis=0, return_inverse=True)
    if losses.shape[1] < _FEWEST_ROWS or len(distinct) == 1:
        return np.full(len(losses), 1.0 if len(distinct) == 1 else np.nan)
    procedure = MCS(
        distinct.T, size, block_size=block_length(losses.shape[1], overlapping), bootstrap="circular", seed=seed
    )
    procedure.compute()
    return procedure.pvalues.sort_index().to_numpy()[twin.ravel(), 0]


def by_model(rows: list[tuple], columns: list[str], aligned: Aligned, extra: tuple[str, ...] = ()) -> pd.DataFrame:
    """Rows that begin (model, series, horizon, *extra) as a table indexed by those, in the models' order."""
    keys = ["model", "series", "horizon", *extra]
    return pd.DataFrame(sorted(rows, key=lambda row: aligned.models.get_loc(row[0])), columns=keys + columns).set_index(
        keys
    )

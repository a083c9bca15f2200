"""Moments and tests for every series of a panel, and tests of what a fitted model leaves in its residuals."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchvol.core import SeriesRecursion, Values
from torchvol.data import Data, as_frame
from torchvol.errors import check_count
from torchvol.jobs.fitted import Fitted

_FEWEST_ROWS = 8

_BINS = 20
_FEWEST_IN_A_BIN = 5
_CELLS_AT_ONCE = 1 << 16


def describe(data: Data, lags: int | Sequence[int] = (5, 15)) -> pd.DataFrame:
    """Moments, and tests of normality, autocorrelation and ARCH.

    Args:
        data: (time,) or (time, series).
        lags: For each: `ljung_box`, `ljung_box_robust` (with Diebold's correction for ARCH), `ljung_box_squares` and
            `arch_lm`.

    Returns:
        A row for each series: the moments in the data's units (kurtosis is 3 for a normal), asymptotic tests of
        skewness and kurtosis, `jarque_bera` and `anderson_darling`. `skewness_z` is D'Agostino's test, and `kurtosis_z`
        Anscombe and Glynn's. The moments' errors and `mean_t` take the rows as independent. A test's p-value is in a
        column that ends in `_p`.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.describe(returns)["kurtosis"].round(1).to_dict()
        {'KO': 11.6, 'JPM': 14.9}
    """
    orders = list(lags) if isinstance(lags, Sequence) else [lags]
    for order in orders:
        check_count("lags", order, 1, 1000)
    frame = as_frame(data)
    samples = [column[~np.isnan(column)] for column in frame.to_numpy().T]
    rows = [_describe_one(sample, orders) for sample in samples]
    _add_small_sample_tests(rows, samples)
    fullest = max(rows, key=len)
    return pd.DataFrame(rows, frame.columns, list(fullest))


def _describe_one(values: np.ndarray, lags: Sequence[int]) -> dict[str, float]:
    n = len(values)
    if n < _FEWEST_ROWS or values.min() == values.max():
        return {"nobs": n}
    z = (values - values.mean()) / values.std()
    skewness = np.mean(z**3)
    kurtosis = np.mean(z**4)
    asymmetry = n * skewness**2 / 6
    tails = n * (kurtosis - 3) ** 2 / 24
    row = {"nobs": n, "mean": values.mean(), "variance": values.var(ddof=1), "min": values.min(), "max": values.max()}
    row |= {
        "skewness": skewness,
        "skewness_p": special.chdtrc(1, asymmetry),
        "kurtosis": kurtosis,
        "kurtosis_p": special.chdtrc(1, tails),
    }
    mean_error = math.sqrt(row["variance"] / n)
    row |= {"mean_error": mean_error, "mean_t": row["mean"] / mean_error}
    row |= {"variance_error": row["variance"] * math.sqrt(max(0, kurtosis - 1) / n)}
    row |= {"skewness_error": math.sqrt(6 / n), "kurtosis_error": math.sqrt(24 / n)}
    row |= _chi_square("jarque_bera", asymmetry + tails, 2) | _anderson_darling(z * math.sqrt((n - 1) / n))
    for order in (order for order in lags if 2 * order + 2 < n):
        row |= _chi_square(f"ljung_box_{order}", _ljung_box(z, order), order)
        row |= _chi_square(f"ljung_box_robust_{order}", _ljung_box(z, order, 1 + autocovariances(z**2, order)), order)
        row |= _chi_square(f"ljung_box_squares_{order}", _ljung_box(z**2, order), order)
        row |= _chi_square(f"arch_lm_{order}", _arch_lm(z**2, order), order)
    return row


def _add_small_sample_tests(rows: list[dict[str, float]], samples: list[np.ndarray]) -> None:
    """Samples of one length are tested in one call, since a call takes longer than a sample does."""
    from scipy import stats  # It is slow to import, and little else needs it.

    tested = sorted((len(samples[at]), at) for at, row in enumerate(rows) if "skewness" in row)
    for _, group in itertools.groupby(tested, lambda pair: pair[0]):
        positions = [at for _, at in group]
        stacked = np.stack([samples[at] - samples[at].mean() for at in positions], 1)
        for name, test in (("skewness_z", stats.skewtest), ("kurtosis_z", stats.kurtosistest)):
            # Some versions of SciPy warn of a sample under 20, which `nobs` shows.
            with warnings.catch_warnings(action="ignore") if len(stacked) < 20 else contextlib.nullcontext():
                statistics, p_values = test(stacked)
            for at, statistic, p_value in zip(positions, statistics, p_values, strict=True):
                rows[at] |= {name: statistic, f"{name}_p": p_value}


def _chi_square(name: str, statistic: float, freedom: int) -> dict[str, float]:
    return {name: statistic, f"{name}_p": special.chdtrc(freedom, statistic)}


def autocovariances(values: np.ndarray, lags: int) -> np.ndarray:
    """At lags 1 to `lags`."""
    centred = values - values.mean()
    return np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / len(values)


def _ljung_box(values: np.ndarray, lags: int, inflation: np.ndarray | float = 1.0) -> float:
    """`inflation` is the factor by which ARCH raises the variance of each autocorrelation."""
    n = len(values)
    if not values.var():
        return math.nan
    correlations = autocovariances(values, lags) / values.var()
    return n * (n + 2) * float(np.sum(correlations**2 / inflation / (n - np.arange(1, lags + 1))))


def _arch_lm(squares: np.ndarray, lags: int) -> float:
    table = np.lib.stride_tricks.sliding_window_view(squares, lags + 1)
    products = np.cov(table, rowvar=False)
    explained = products[-1, :-1] @ np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0]
    return len(table) * explained / products[-1, -1] if products[-1, -1] else math.nan


def _anderson_darling(z: np.ndarray) -> dict[str, float]:
    """With D'Agostino and Stephens' p-value for an estimated mean and variance."""
    n = len(z)
    ordered = np.sort(z)
    statistic = -n - np.arange(1, 2 * n, 2) @ (special.log_ndtr(ordered) + special.log_ndtr(-ordered[::-1])) / n
    a = statistic * (1 + 0.75 / n + 2.25 / n**2)
    if a < 0.34:
        p = 1 - math.exp(-13.436 + 101.14 * a - 223.73 * a**2 if a < 0.2 else -8.318 + 42.796 * a - 59.938 * a**2)
    else:
        p = (
            math.exp(0.9177 - 4.279 * a - 1.38 * a**2 if a < 0.6 else 1.2937 - 5.709 * a + 0.0186 * a**2)
            if a < 13
            else 0.0
        )
    return {"anderson_darling": statistic, "anderson_darling_p": p}


def sign_bias(residuals: pd.DataFrame, variances: pd.DataFrame) -> pd.DataFrame:
    """Engle and Ng's joint test: n R² of z_t² on whether z_(t-1) < 0, and on its size on each side. It is χ²(3)."""
    statistics = [_sign_bias(z[~np.isnan(z)]) for z in (residuals / np.sqrt(variances)).to_numpy().T]
    return pd.DataFrame({"sign_bias": statistics, "sign_bias_p": special.chdtrc(3, statistics)}, residuals.columns)


def _sign_bias(z: np.ndarray) -> float:
    before = z[:-1]
    is_negative = before < 0
    squares = z[1:] ** 2
    if min(is_negative.sum(), (~is_negative).sum()) < _FEWEST_IN_A_BIN or not np.isfinite(z).all() or not squares.var():
        return math.nan
    design = np.column_stack([np.ones_like(before), is_negative, before * is_negative, before * ~is_negative])
    left = squares - design @ np.linalg.lstsq(design, squares)[0]
    return len(squares) * (1 - left.var() / squares.var())


def density_test(fitted: Fitted) -> pd.DataFrame:
    """Pearson's test that the probability transforms fill 20 equal bins evenly.

    Each estimated parameter of the density's shape costs a degree of freedom, and so does the scale.
    """
    statistics = np.full(len(fitted.panel.series), np.nan)
    freedom = _BINS - 1
    if isinstance(recursion := fitted.model.recursion, SeriesRecursion):
        if fitted.estimated:
            freedom -= 1 + sum(
                parameter.name not in fitted.model.space.held for parameter in recursion.density.parameters
            )
        usable = fitted.estimates.usable.nonzero()[:, 0]
        for lanes in usable.split(max(1, _CELLS_AT_ONCE // len(fitted.panel.index))) if len(usable) else ():
            for lane, u in zip(lanes.tolist(), probability_transforms(fitted, lanes).T.cpu().numpy(), strict=True):
                counts = np.histogram(u[~np.isnan(u)].clip(0, 1), _BINS, (0, 1))[0]
                if counts.mean() >= _FEWEST_IN_A_BIN:
                    statistics[lane] = counts.var() * _BINS / counts.mean()
    return pd.DataFrame({"density": statistics, "density_p": special.chdtrc(freedom, statistics)}, fitted.panel.series)


def probability_transforms(fitted: Fitted, lanes: Tensor) -> Tensor:
    """(steps, lanes): the chance that the model gave to an observation below each one, and NaN beyond the data."""
    recursion = fitted.model.recursion
    likelihood = fitted.likelihood[lanes]
    params = fitted.estimates.params[lanes]

    def step(state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        parts = recursion.components(state, row, c)
        z = (recursion.observed(state, row) - parts.means) * parts.variances.rsqrt()
        return recursion.loglik_step(state, row, c)[0], Values(z=z, weights=parts.weights)

    found = likelihood.along(params, step, "components")
    steps = len(found.z)
    c = likelihood.prepare(params)[1]
    shape = Values({parameter.group: c[parameter.group].repeat(steps, 1) for parameter in recursion.density.parameters})
    shape |= recursion.density.constants(shape)
    below = recursion.density.cdf(found.z.flatten(0, 1), shape, fitted.backend).view_as(found.z)
    is_beyond = torch.arange(steps, device=lanes.device)[:, None] >= likelihood.effective.windows.length
    return (found.weights * below).sum(-1).masked_fill(is_beyond, torch.nan)

"""Tests of what a fitted model leaves in its residuals: an effect of their sign, and a wrong density."""

import math

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchvol.core import SeriesRecursion, Values
from torchvol.jobs.fitted import Fitted

_BINS = 20
_FEWEST_IN_A_BIN = 5
_CELLS_AT_ONCE = 1 << 16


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

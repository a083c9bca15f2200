"""DCC in plain NumPy, as a reference."""

import functools

import numpy as np
import pandas as pd
from scipy import stats

from tests.support import nudged


def unit(q):
    return q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))


def q_path(z, a, b, target=None, first=None):
    """The Q of each row and of the one after. A missing z has its law under the target, given the others."""
    target = z.T @ z / len(z) if target is None else target
    path = [target if first is None else first]
    for row in z:
        here, filled, products = ~np.isnan(row), row.copy(), np.zeros_like(target)
        if not here.all():
            slopes = np.linalg.solve(target[here][:, here], target[here][:, ~here]).T
            filled[~here] = slopes @ row[here]
            products[np.ix_(~here, ~here)] = target[~here][:, ~here] - slopes @ target[here][:, ~here]
        path.append((1 - a - b) * target + a * (products + np.outer(filled, filled)) + b * path[-1])
    return np.array(path)


def terms(z, a, b, nu=None, **how):
    """Each row's log density, less that of independent normals."""
    found = []
    for row, q in zip(z, q_path(z, a, b, **how), strict=False):
        here = ~np.isnan(row)
        r = unit(q)[here][:, here]
        law = stats.multivariate_normal(cov=r) if nu is None else stats.multivariate_t(shape=r * (1 - 2 / nu), df=nu)
        found.append(law.logpdf(row[here]) - stats.norm.logpdf(row[here]).sum())
    return np.array(found)


@functools.cache
def _panel(rows, series, a, b, nu, seed):
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.4, 0.8, series)
    q = target = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    h, found = np.ones(series), []
    for _ in range(rows):
        z = (
            np.linalg.cholesky(unit(q))
            @ rng.standard_normal(series)
            * (np.sqrt((nu - 2) / rng.chisquare(nu)) if nu else 1)
        )
        found.append(0.03 + np.sqrt(h) * z)
        q, h = (1 - a - b) * target + a * np.outer(z, z) + b * q, 0.05 + (0.1 * z**2 + 0.85) * h
    return pd.DataFrame(found, pd.bdate_range("2015-01-01", periods=rows), [f"s{n}" for n in range(series)])


def panel(rows, series, a=0.04, b=0.92, nu=None, seed=0):
    return nudged(_panel(rows, series, a, b, nu, seed))

"""Simulated yield curves."""

import numpy as np

from torchvol.core import Dynamics, Values
from torchvol.errors import check_count
from torchvol.forecasting.paths import MOST_CELLS, resolved_seed
from torchvol.models.curves.recursion import YieldRecursion


def numpy_generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(resolved_seed(seed))


def simulate_curves(
    model: Dynamics[YieldRecursion],
    p: Values,
    now: Values | None,
    steps: int,
    paths: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """(paths, steps, maturities) yields with measurement noise, for one set of parameters on the CPU.

    The factors start from a draw of the filtered state `now`, or of the stationary law.
    """
    curves = model.recursion
    g = model.space.grouped(p)
    check_count("paths", paths, 1, max(1, MOST_CELLS // (steps * curves.values_per_row)))
    c = Values(curves.curve_terms(p, curves.grid.tau, "auto") | curves.noise_terms(p))
    if not all(value.isfinite().all() for value in c.values()):
        raise ValueError(
            f"these parameters of {model.source!r} give no finite yields; are the correlations possible together?"
        )
    if now is None:
        factors = curves.factors.draw_stationary(g, paths, generator)
    else:
        factors = generator.multivariate_normal(now.mean.numpy(), now.covariance.numpy(), paths, check_valid="ignore")
    exact = c.intercept[0].numpy() + curves.factors.draw(g, factors, steps, generator) @ c.loadings[0].numpy().T
    noise = c.noise_matrix[0] if "noise_matrix" in c else c.noise[0].diag()
    return (exact + generator.multivariate_normal(np.zeros(len(noise)), noise.numpy(), (steps, paths))).swapaxes(0, 1)

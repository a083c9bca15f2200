"""A and B in the zero bond price exp(A(τ) + B(τ)ᵀX). A is (B, M) and B is (B, M, factors)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine.linalg import dot
from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows

# Runge-Kutta steps in years: short at first, where fast factors move, and growing to the longest.
_FIRST_STEP = 0.0005
_STEP_GROWTH = 0.02
_LONGEST_STEP = 0.02


def decay_average(x: Tensor) -> Tensor:
    """(1 - e^(-x)) / x, for x > 0."""
    return -torch.expm1(-x) / x


def _second_average(x: Tensor) -> Tensor:
    """(e^(-x) - 1 + x) / x², by its series where the closed form cancels."""
    series = torch.zeros_like(x)
    for order in range(8, 1, -1):
        series = 1 / math.factorial(order) - x * series
    return torch.where(x < 0.04, series, (1 - decay_average(x)) / x)


def vasicek_loadings(
    tau: Tensor, theta: Tensor, kappa: Tensor, covariance: Tensor, premium: Tensor
) -> tuple[Tensor, Tensor]:
    """For r = θ + Σ X_i, with `premium` = Cλ. Accurate as κ → 0.

    A = -θτ + premiumᵀ ∫B + ½ Σ_ij Σ_ij ∫B_i B_j, each integral written as a power of τ times a function of κτ.
    """
    x = kappa[:, None] * tau[:, None]
    first = decay_average(x)
    second = _second_average(x)
    a = x[..., None]
    b = x[..., None, :]
    total = a + b
    product = a * b
    closed = (second[..., None] + second[..., None, :] - first[..., None] * first[..., None, :]) / total
    squares = total**2 - 2 * product
    series = 1 / 3 - total / 8 + squares / 30 + product / 20 - total * (squares + product) / 144
    pairs = (covariance[:, None] * torch.where(total < 0.003, series, closed)).sum((-2, -1))
    return tau * (tau * (tau * pairs / 2 - dot(premium[:, None], second)) - theta), -tau[:, None] * first


def cir_loadings(tau: Tensor, speed: Tensor, drift: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """For independent factors with the risk-neutral `speed` κ + λ and `drift` κθ. It neither overflows nor cancels."""
    speed = speed[:, None]
    drift = drift[:, None]
    variance = sigma[:, None] ** 2
    tau = tau[:, None]
    g = torch.sqrt(speed**2 + 2 * variance)
    # (g + speed)(g - speed) = 2σ², so the smaller of the two comes from the larger.
    larger = g + speed.abs()
    smaller = 2 * variance / larger
    reverts = speed >= 0
    plus = torch.where(reverts, larger, smaller)
    minus = torch.where(reverts, smaller, larger)
    growth = -torch.expm1(-g * tau)
    denominator = plus + minus * torch.exp(-g * tau)
    # Both are -minus τ/2 - ln(denominator / 2g), each in a form whose terms are of the order of σ².
    if_reverting = -smaller * tau / 2 - torch.log1p(-smaller * growth / (2 * g))
    if_growing = smaller * tau / 2 - torch.log1p(smaller * torch.expm1(torch.where(reverts, 0.0, g * tau)) / (2 * g))
    return (2 * drift / variance * torch.where(reverts, if_reverting, if_growing)).sum(-1), -2 * growth / denominator


def riccati_loadings(maturities: Sequence[float], c: Values, backend: str) -> tuple[Tensor, Tensor]:
    """Integrate A′ = driftᵀB + ½ aᵀq - rate and B′ = -KᵀB + ½ bᵀq - 1, with q_i = [CᵀB]_i².

    `c` has the risk-neutral `speed` K and `drift` Kθ, `volatility` C, `a`, `b` and `rate`, each (B, ...).
    """
    grid = [0.0]
    while grid[-1] < max(maturities):
        grid.append(grid[-1] + min(_FIRST_STEP + _STEP_GROWTH * grid[-1], _LONGEST_STEP))
    times = np.union1d([time for time in grid if time < max(maturities)], maturities)
    steps = c.drift.new_tensor(np.diff(times))[:, None]
    zeros = torch.zeros(len(c.drift), dtype=torch.long, device=c.drift.device)
    start = c.drift.new_zeros(len(c.drift), 1 + c.drift.shape[1])
    windows = Windows.of_columns(zeros, 1, len(steps))
    _, path = scan_windows(_runge_kutta_step, start, steps, c, windows, backend=backend, key=_runge_kutta_step)
    at_maturity = path[(np.searchsorted(times, maturities) - 1).tolist()].transpose(0, 1)
    return at_maturity[..., 0], at_maturity[..., 1:]


def _runge_kutta_step(loadings: Tensor, step: Tensor, c: Values) -> tuple[Tensor, Tensor]:
    def slope(at: Tensor) -> Tensor:
        b = at[:, 1:]
        q = dot(c.volatility.mT, b[:, None]) ** 2
        of_a = dot(c.drift, b) + dot(c.a, q) / 2 - c.rate
        return torch.cat([of_a[:, None], dot(c.b.mT, q[:, None]) / 2 - dot(c.speed.mT, b[:, None]) - 1], -1)

    step = step[:, None]
    first = slope(loadings)
    second = slope(loadings + step / 2 * first)
    third = slope(loadings + step / 2 * second)
    following = loadings + step / 6 * (first + 2 * (second + third) + slope(loadings + step * third))
    return following, following

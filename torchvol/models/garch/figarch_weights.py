"""FIGARCH's weights, as a loop over the lags, and the limits that keep them from being negative.

The search has a surrogate, whose weights are a sum of some twenty exponentials. That state is small enough for a
kernel, which is ten times as fast as the convolution. Its weights are off by about 1e-7 in all, and everything that is
reported comes from the exact ones.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.core import Ranges, Sample, Values
from torchvol.engine.linalg import dot
from torchvol.engine.repeat import repeat
from torchvol.models.garch.recursion import GARCHRecursion

_MOST_BETA = 0.9999
_CORNER = 3e-4
# Below this, a weight's slope in phi has too few digits to divide by.
_LEAST_SLOPE = 1e-200

_DEGREE = 16


def _next_weight(carry: tuple[Tensor, Tensor], done: Tensor, p: Values) -> tuple[tuple, Tensor]:
    """δ_i = δ_(i-1) (i - 1 - d) / i and λ_i = beta λ_(i-1) + δ_i - phi δ_(i-1), from δ_0 = λ_0 = -1."""
    delta, weight = carry
    following = delta * (1 - (1 + p.d) / (done[:, None] + 1))
    weight = p.beta * weight + following - p.phi * delta
    return (following, weight), weight


def weights(phi: Tensor, d: Tensor, beta: Tensor, lags: int, backend: str) -> Tensor:
    """(B, lags) λ_1, λ_2, ... from (B, 1) parameters."""
    first = -torch.ones_like(d)
    return repeat(_next_weight, (first, first), Values(phi=phi, d=d, beta=beta), lags, backend)[1][..., 0].T


def _totalled(carry: tuple[tuple, Tensor], done: Tensor, p: Values) -> tuple[tuple, None]:
    pair, weight = _next_weight(carry[0], done, p)
    return (pair, carry[1] + weight), None


def last_and_total(c: Values, lags: int, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """(B, 1) each: the last δ, the last λ, and the sum of the λ."""
    first = -torch.ones_like(c.d)
    p = Values(phi=c.phi, d=c.d, beta=c.beta)
    (delta, weight), total = repeat(_totalled, ((first, first), 0 * first), p, lags, backend)[0]
    return delta, weight, total


def _narrowed_range(carry: tuple[tuple, Tensor, Tensor], done: Tensor, p: Values) -> tuple[tuple, None]:
    """Each weight is linear in phi, so those at 0 and 1 show where it is zero, and on which side it is negative."""
    pair, least, most = carry
    pair, ends = _next_weight(pair, done, Values(p, phi=pad(torch.ones_like(p.d), (1, 0))))
    fall = ends[:, 0] - ends[:, 1]
    root = ends[:, 0] / torch.where(fall.abs() > _LEAST_SLOPE, fall, 1.0)
    least = torch.where((fall < -_LEAST_SLOPE) & (root > least), root, least)
    most = torch.where((fall > _LEAST_SLOPE) & (root < most), root, most)
    return (pair, least, most), None


def nonnegative_weights(lags: int) -> Ranges:
    """Given d and beta, phi has an exact range. With phi held, only the first weight is kept from being negative."""

    def of_d(known: Values) -> tuple[Tensor | float, float]:
        return (known.beta - known.phi).clamp(min=0) if known.keys() >= {"beta", "phi"} else 0.0, 1.0

    def of_beta(known: Values) -> tuple[float, Tensor | float]:
        return 0.0, (known.phi + known.d).clamp(max=_MOST_BETA) if "phi" in known else _MOST_BETA

    def of_phi(known: Values) -> tuple[Tensor, Tensor | float]:
        if "phi" in known:
            return (known.beta - known.d).clamp(min=0), 1.0
        one = torch.ones_like(known.d)
        carry = (-one[:, None], -one[:, None].expand(-1, 2)), -one, one
        _, least, most = repeat(
            _narrowed_range, carry, Values(d=known.d[:, None], beta=known.beta[:, None]), lags, "auto"
        )[0]
        # An optimum often lies where phi and the first weight are both 0. A search would stall on a sharp corner there.
        rounded = (least + _CORNER).clamp(min=0) ** 2 / (4 * _CORNER)
        return torch.where(least > _CORNER, least, rounded), most

    meanings = {"phi": ("phi or an early weight is 0", "phi is 1 or a later weight is 0")}
    return Ranges({"d": of_d, "beta": of_beta, "phi": of_phi}, "beta ≤ phi + d and beta < 1", meanings)


@functools.cache
def _expansion(lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Rates r (M,), and (degree + 1, M) polynomials w in 2d - 1, for which δ_i = Σ w_j r_j^(i-1) up to `lags`."""
    rates = np.r_[0, np.exp(-np.geomspace(4, 0.5 / lags, math.ceil(2.4 * math.log(lags)) + 1))]
    lag = np.arange(1, lags + 1)[:, None]
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    deltas = -np.cumprod((lag - 1 - (nodes + 1) / 2) / lag, 0)
    shares = np.linalg.lstsq(rates ** (lag - 1) * np.sqrt(lag), deltas * np.sqrt(lag), rcond=1e-14)[0]
    return rates, np.polynomial.polynomial.polyfit(nodes, shares.T, _DEGREE)


@dataclass(frozen=True)
class FIGARCHSurrogate(GARCHRecursion):
    """In u = e² - s², which is 0 before the data: `sums` has Σ r_j^(i-1) u_(t-i), and `pending` Σ λ_i u_(t-i).

    Where a window is longer than the truncation, its rows hold the `expiring` y that many rows back.
    """

    truncation: int = field(default=1000, kw_only=True)

    def constants(self, p: Values, like: Tensor) -> Values:
        c = super().constants(p, like)
        polynomials = like.new_tensor(_expansion(self.truncation)[1])
        # Not a matrix product, whose rounding in one lane hangs on the size of the batch.
        powers = torch.stack(
            list(itertools.accumulate([2 * p.d - 1] * _DEGREE, torch.mul, initial=torch.ones_like(p.d))), -1
        )
        return Values(c, shares=dot(powers[:, None], polynomials.T), weights=0 * c.d)

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        c = self.constants(p, summary.scale)
        state = Values(self.mean_terms.simulation_start(summary.scale), past=summary.past)
        s2 = self.presample_square(state, c, summary, sample)
        zeros = torch.zeros_like(c.d)
        delta, weight, total = last_and_total(c, self.truncation, "auto" if sample is None else sample.backend)
        c.update(s2=s2, level=c.omega / (1 - c.beta) + s2 * total, of_expiring=c.phi * delta - c.beta * weight)
        return Values(state, pending=zeros, sums=torch.zeros_like(c.shares), fractional=zeros, count=zeros), c

    def current_h(self, pending: Tensor, row: Values, c: Values) -> Tensor:
        return super().current_h(pending, row, c) + c.level

    def update(self, state: Values, prediction: Values, row: Values, c: Values, ahead: Values) -> tuple[Values, Values]:
        following, learnt = super().update(state, prediction, row, c, ahead)
        rates = c.s2.new_tensor(_expansion(self.truncation)[0])
        u = learnt.residual[:, None] ** 2 - c.s2
        sums = rates * state.sums + u
        pending = c.beta * state.pending + (c.phi - c.beta) * u - c.phi * state.fractional
        if "expiring" in row:
            square = (row.expiring[:, None] - self.regime_means(state, row, c)) ** 2
            expired = torch.where(state.count >= self.truncation, square - c.s2, 0.0)
            sums = sums - rates**self.truncation * expired
            pending = pending + c.of_expiring * expired
        summed = dot(c.shares, sums)[:, None]
        return Values(following, pending=pending + summed, sums=sums, fractional=summed, count=state.count + 1), learnt

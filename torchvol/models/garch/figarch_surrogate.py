"""A surrogate of FIGARCH for the search: its fractional weights as a sum of some twenty exponentials.

That state is small enough for a kernel, which is ten times as fast as the convolution. The weights are off by about
1e-7 in all, and everything that is reported comes from the exact ones.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Sample, Values
from torchvol.engine.linalg import dot
from torchvol.models.garch import figarch_weights
from torchvol.models.garch.recursion import GARCHRecursion

_DEGREE = 16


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
        delta, weight, total = figarch_weights.last_and_total(
            c, self.truncation, "auto" if sample is None else sample.backend
        )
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

"""FIGARCH's weights, as a loop over the lags, and the limits that keep them from being negative."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.core import Ranges, Values
from torchvol.engine.repeat import repeat

_MOST_BETA = 0.9999
_CORNER = 3e-4
# Below this, a weight's slope in phi has too few digits to divide by.
_LEAST_SLOPE = 1e-200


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

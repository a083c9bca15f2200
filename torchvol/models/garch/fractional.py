"""FIGARCH's weights, as a scan over the lags, and the limits that keep them from being negative."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.engine.scan import Step, scan_windows
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows
from torchvol.models.core import Ranges, Values

_MOST_BETA = 0.9999
# Below this, a weight's slope in phi has too few digits to divide by.
_LEAST_SLOPE = 1e-200


def _next_weight(carry: tuple[Tensor, Tensor], reciprocal: Tensor, p: Values) -> tuple[tuple, Tensor]:
    """δ_i = δ_(i-1) (i - 1 - d) / i and λ_i = beta λ_(i-1) + δ_i - phi δ_(i-1), from δ_0 = λ_0 = -1."""
    delta, weight = carry
    following = delta * (1 - (1 + p.d) * reciprocal)
    weight = p.beta * weight + following - p.phi * delta
    return (following, weight), weight


def _over_lags(step: Step, carry: Tree, p: Values, lags: int, backend: str) -> tuple[Tree, Tree]:
    reciprocals = 1 / torch.arange(1, lags + 1, dtype=p.d.dtype, device=p.d.device)[:, None, None]
    zeros = torch.zeros(len(p.d), dtype=torch.long, device=p.d.device)
    windows = Windows(zeros, zeros, zeros + lags, ragged=False)
    return scan_windows(step, carry, reciprocals, p, windows, backend=backend, key=step)


def weights(phi: Tensor, d: Tensor, beta: Tensor, lags: int, backend: str) -> Tensor:
    """(B, lags) λ_1, λ_2, ... from (B, 1) parameters."""
    first = -torch.ones_like(d)
    return _over_lags(_next_weight, (first, first), Values(phi=phi, d=d, beta=beta), lags, backend)[1][..., 0].T


def _totalled(carry: tuple[tuple, Tensor], reciprocal: Tensor, p: Values) -> tuple[tuple, None]:
    pair, weight = _next_weight(carry[0], reciprocal, p)
    return (pair, carry[1] + weight), None


def last_and_total(c: Values, lags: int, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """(B, 1) each: the last δ, the last λ, and the sum of the λ."""
    first, p = -torch.ones_like(c.d), Values(phi=c.phi, d=c.d, beta=c.beta)
    (delta, weight), total = _over_lags(_totalled, ((first, first), 0 * first), p, lags, backend)[0]
    return delta, weight, total


def _least_root(carry: tuple[tuple, Tensor], reciprocal: Tensor, p: Values) -> tuple[tuple, None]:
    """Each weight is linear in phi, so those at 0 and 1 show where it falls to zero."""
    pair, ends = _next_weight(carry[0], reciprocal, Values(p, phi=pad(torch.ones_like(p.d), (1, 0))))
    slope = ends[:, 0] - ends[:, 1]
    falls = slope > _LEAST_SLOPE
    return (pair, torch.minimum(carry[1], torch.where(falls, ends[:, 0] / torch.where(falls, slope, 1.0), 1.0))), None


def nonnegative_weights(lags: int) -> Ranges:
    """Given d and beta, phi has an exact range. With phi held, only the first weight is kept from being negative."""

    def of_d(known: Values) -> tuple[Tensor | float, float]:
        return (known.beta - known.phi).clamp(min=0) if known.keys() >= {"beta", "phi"} else 0.0, 1.0

    def of_beta(known: Values) -> tuple[float, Tensor | float]:
        return 0.0, (known.phi + known.d).clamp(max=_MOST_BETA) if "phi" in known else _MOST_BETA

    def of_phi(known: Values) -> tuple[Tensor, Tensor | float]:
        least = (known.beta - known.d).clamp(min=0)
        if "phi" in known:
            return least, 1.0
        p, one = Values(d=known.d[:, None], beta=known.beta[:, None]), torch.ones_like(known.d)
        carry = (-one[:, None], -one[:, None].expand(-1, 2)), one
        return least, _over_lags(_least_root, carry, p, lags, "auto")[0][1]

    meanings = {"phi": ("phi or the first weight is 0", "phi is 1 or a later weight is 0")}
    return Ranges({"d": of_d, "beta": of_beta, "phi": of_phi}, "beta ≤ phi + d and beta < 1", meanings)

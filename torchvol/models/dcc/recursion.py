"""Q_t = (1 - a - b) S + a z_(t-1) z_(t-1)ᵀ + b Q_(t-1), and the density of z_t under the correlations of Q_t."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.core import DENSITIES, Dynamics, Parameter, Space, SumAtMostOne, Values

# Each share stops short of 1, so that S always has a part in Q and keeps it positive definite.
_MOST_SHARE = 0.9999
# From (..., n, n) and (..., n): ln |R|, and xᵀ R⁻¹ x.
Factorize = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class DCCSpec:
    """The parts of a portfolio model. `method` is "full", "composite" or "auto", and `held` has fixed parameters."""

    margins: Dynamics
    dist: str
    method: str
    held: Mapping[str, float]

    @property
    def space(self) -> Space:
        shares = [Parameter(name, 0.0, 0.0, _MOST_SHARE) for name in ("a", "b")]
        tails = [replace(nu, start=8.0) for nu in DENSITIES[self.dist].parameters]
        return Space((*shares, *tails), (SumAtMostOne(("a", "b")),), held=self.held)

    @property
    def thin_tails(self) -> str:
        """What to tell a user whose margins have heavier tails than their joint law."""
        if self.dist != "normal" or self.margins.source.dist == "normal":
            return ""
        return "a portfolio's value at risk uses the joint normal, not the margins' tails; for heavy ones, set dist='t'"

    def at(self, point: Tensor) -> Values:
        """(B,) parameters from (B, P) points in the optimizer's box."""
        return self.space.from_box(point, Values(scale=torch.ones_like(point[:, 0])))

    def point_of(self, p: Values) -> Tensor:
        return self.space.to_box(p, Values(scale=torch.ones_like(p.a)))


def next_q(q: Tensor, products: Tensor | float, target: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Element by element."""
    return (1 - a - b) * target + a * products + b * q


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def unit_diagonal(q: Tensor) -> Tensor:
    """Its ones are exact, which a compiler can use."""
    is_diagonal = torch.eye(q.shape[-1], dtype=torch.bool, device=q.device)
    return torch.where(is_diagonal, 1.0, q * (diagonal(q)[..., None] * diagonal(q)[..., None, :]).rsqrt())


def log_density(q: Tensor, z: Tensor, present: Tensor | None, nu: Tensor | None, factorize: Factorize) -> Tensor:
    """(...,) the log density of z (..., n), less that of independent normals. Elements not `present` are 0.

    With `nu`, z is a multivariate t of covariance R.
    """
    count: Tensor | int = z.shape[-1]
    if present is not None:
        q = q * (present[..., None] * present[..., None, :]) + torch.diag_embed(1 - present)
        count = present.sum(-1)
    log_size, distance = factorize(unit_diagonal(q), z)
    common = (z**2).sum(-1) - log_size
    if nu is None:
        return (common - distance) / 2
    peak = torch.lgamma((nu + count) / 2) - torch.lgamma(nu / 2) - count / 2 * torch.log(nu / 2 - 1)
    return peak + common / 2 - (nu + count) / 2 * torch.log(1 + distance / (nu - 2))


def by_elimination(q: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """A `Factorize` for a few series, which compiles inside a step."""
    log_size = torch.zeros_like(x[..., 0])
    distance = log_size
    for _ in range(x.shape[-1]):
        pivot = q[..., 0, 0]
        log_size = log_size + pivot.log()
        distance = distance + x[..., 0] ** 2 / pivot
        share = q[..., 1:, 0] / pivot[..., None]
        q = q[..., 1:, 1:] - share[..., None] * q[..., None, 1:, 0]
        x = x[..., 1:] - share * x[..., :1]
    return log_size, distance


def whitened(q: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Q's Cholesky factor L, and L⁻¹ x. Where there is none, NaN."""
    root, fault = torch.linalg.cholesky_ex(q)
    white = torch.linalg.solve_triangular(root, x[..., None], upper=False)[..., 0]
    return root, white.masked_fill(fault[..., None] > 0, torch.nan)


def by_cholesky(q: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """A `Factorize` for many."""
    root, white = whitened(q, x)
    return 2 * diagonal(root).log().sum(-1), (white**2).sum(-1)

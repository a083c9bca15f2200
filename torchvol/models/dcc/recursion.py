"""Q_t = (1 - a - b) S + a z_(t-1) z_(t-1)ᵀ + b Q_(t-1), and the density of z_t under the correlations of Q_t."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchvol.core import DENSITIES, Dynamics, Parameter, Space, SumAtMostOne, Values
from torchvol.core.series import mixture_tail
from torchvol.engine.backend import constant_on

# The parameters that move Q, at the values that keep it at S.
CONSTANT_CORRELATIONS = {"a": 0.0, "b": 0.0}
# Each weight stops short of 1, so that S always has a part in Q and keeps it positive definite.
_MOST_WEIGHT = 0.9999
# Values of (a, b) to start a search from: usual, slow, all but constant, and quick.
_STARTS = ((0.02, 0.95), (0.006, 0.988), (0.001, 0.997), (0.025, 0.7))
_NU_TO_START = 8.0
# From (..., n, n) and (..., n): ln |R|, and xᵀ R⁻¹ x.
Factorize = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class CorrelationLaw(NamedTuple):
    """How Q moves from row to row, and the tails of z. No other code reads a or b.

    Each parameter has the shape of the batch of windows or origins, or none for a single one.

    Attributes:
        a: The weight of the news, z zᵀ.
        b: The weight of the last Q.
        nu: The degrees of freedom of a joint t, or None for a joint normal.
    """

    a: Tensor
    b: Tensor
    nu: Tensor | None = None

    @classmethod
    def of(cls, p: Values) -> "CorrelationLaw":
        """The law with these named parameters."""
        return cls(p.a, p.b, p.get("nu"))

    @staticmethod
    def space(dist: str, held: Mapping[str, float]) -> Space:
        """The parameters, under the constraint that the persistence is below 1."""
        weights = [Parameter(name, 0.0, 0.0, _MOST_WEIGHT) for name in CONSTANT_CORRELATIONS]
        tails = [replace(nu, start=_NU_TO_START) for nu in DENSITIES[dist].parameters]
        return Space((*weights, *tails), (SumAtMostOne(tuple(CONSTANT_CORRELATIONS)),), held=held)

    @staticmethod
    def check_held(held: Mapping[str, float]) -> None:
        if sum(held.get(name, 0.0) for name in CONSTANT_CORRELATIONS) >= 1:
            raise ValueError("a + b must be below 1")

    @property
    def persistence(self) -> Tensor:
        """The share of Q's gap to S that is expected to be left a row later."""
        return self.a + self.b

    @property
    def is_known(self) -> Tensor:
        """False where the estimation gave no parameters."""
        return ~self.a.isnan()

    @property
    def is_constant(self) -> Tensor:
        """Whether Q stays at S, since no news moves it."""
        return self.a == 0

    @property
    def for_matrices(self) -> "CorrelationLaw":
        """The same law with two more axes, to go with a batch of matrices."""
        return CorrelationLaw(self.a[..., None, None], self.b[..., None, None])

    def next_q(self, q: Tensor, news: Tensor | float, target: Tensor) -> Tensor:
        """The next row's Q from this row's, its z zᵀ and S, element by element."""
        return (1 - self.a - self.b) * target + self.a * news + self.b * q

    def fading(self, age: Tensor) -> Tensor:
        """(..., ages) the share of a row's news that is still in Q so many rows after it came in."""
        return self.b[..., None] ** age

    def weight_of_news(self, age: Tensor) -> Tensor:
        """(..., ages) the weight in Q of a row's z zᵀ, so many rows after it came in."""
        return self.a[..., None] * self.fading(age)

    def unit_tail(self, level: float, backend: str) -> Tensor:
        """(..., 2) the quantile and the shortfall of any portfolio's standardized return."""
        density = DENSITIES["normal" if self.nu is None else "t"]
        c = Values() if self.nu is None else Values(nu=self.nu.reshape(-1, 1))
        one = torch.ones_like(self.a.reshape(-1, 1))
        tails = mixture_tail(density.name, Values(c | density.constants(c)), one, 0 * one, one, level, backend)
        return torch.stack(tails, -1).view(*self.a.shape, 2)


@dataclass(frozen=True)
class DCCSpec:
    """The options of a correlation model. `method` is "full", "composite" or "auto", and `held` has fixed values."""

    margins: Dynamics
    dist: str
    method: str
    held: Mapping[str, float]

    @property
    def space(self) -> Space:
        return CorrelationLaw.space(self.dist, self.held)

    @property
    def can_move(self) -> bool:
        """Whether it is for the data to say if news moves Q."""
        return "a" not in self.held

    @property
    def thin_tails(self) -> str:
        """What to tell a user whose margins have heavier tails than their joint law."""
        if self.dist != "normal" or self.margins.source.dist == "normal":
            return ""
        return "a portfolio's value at risk uses the joint normal, not the margins' tails; for heavy ones, set dist='t'"

    def law(self, params: Tensor) -> CorrelationLaw:
        """The law at (..., P) parameters."""
        return CorrelationLaw.of(self.space.named(params))

    def made_constant(self, params: Tensor) -> Tensor:
        """The (..., P) parameters of constant correlations, with the tails of these."""
        return params.masked_fill(self.space.mask(CONSTANT_CORRELATIONS, params), 0.0)

    def start_points(self, device: torch.device) -> Tensor:
        """(starts, P) in the optimizer's box. If only the tails are estimated, one start will do."""
        is_fixed = CONSTANT_CORRELATIONS.keys() <= self.held.keys()
        a, b = constant_on(_STARTS[:1] if is_fixed else _STARTS, device).T
        return self.point_of(Values(a=a, b=b, nu=torch.full_like(a, _NU_TO_START)))

    def at(self, point: Tensor) -> Values:
        """The named (B,) parameters at (B, P) points of the optimizer's box."""
        return self.space.from_box(point, Values(scale=torch.ones_like(point[:, 0])))

    def point_of(self, p: Values) -> Tensor:
        return self.space.to_box(p, Values(scale=torch.ones_like(p.a)))


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def unit_diagonal(q: Tensor) -> Tensor:
    """The correlations of Q. The ones on the diagonal are exact, which a compiler can use."""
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
    """A `Factorize` for many series."""
    root, white = whitened(q, x)
    return 2 * diagonal(root).log().sum(-1), (white**2).sum(-1)

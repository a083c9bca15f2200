"""The model of Cox, Ingersoll and Ross, whose factors are square-root processes."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import Nested, Parameter, SearchPlan, Space, Substitution, Values, nesting, space_of
from torchvol.engine.linalg import dot, in_batches, solve_lower
from torchvol.errors import check_choice
from torchvol.models.curves.base import YieldModel, curve_plan
from torchvol.models.curves.factors import FASTEST, SLOWEST, Between, Factors, lower_triangle
from torchvol.models.curves.loadings import cir_loadings, decay_average, riccati_loadings
from torchvol.models.curves.recursion import YieldRecursion

# Correlated factors have no exact transition law. Their coupling is held fixed over this many years.
_LONGEST_SUBSTEP = 1 / 250
# In the search's coordinates, Kθ and κ + λ: spiky, growing under the pricing measure, slow, and fast.
KINDS_OF_FACTOR = (
    {"kappa": 20.0, "theta": 0.3, "sigma": 6.0, "lambda": 0.0},
    {"kappa": 0.02, "theta": 0.001, "sigma": 0.3, "lambda": -0.3},
    {"kappa": 0.1, "theta": 0.03, "sigma": 0.3, "lambda": 0.1},
    {"kappa": 1.5, "theta": 0.5, "sigma": 0.6, "lambda": 1.5},
)


@register("cir")
@dataclass(frozen=True, repr=False)
class CIR(YieldModel):
    """Zero yields from a short rate r that is a sum of square-root factors X, fitted by quasi-likelihood.

    r = Σ X_i, dX_i = kappa_i (theta_i - X_i) dt + sigma_i √X_i dW_i.
    The risk-neutral speed is kappa + lambda, so a negative `lambda` raises long yields.

    Example:
        >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
        >>> tv.CIR().fit(yields).params.round(2)
           kappa  theta  sigma  lambda  noise
        0   0.12   0.06   0.06   -0.07   0.01

    References:
        Cox, Ingersoll and Ross (1985), A theory of the term structure of interest rates. Econometrica.

    Args:
        correlated: K is lower triangular, and `kappa_21`, ... ≤ 0 let earlier factors push up later ones.
        feller: Keep 2 (Kθ)_i > sigma_i², under which no factor reaches zero.
    """

    _nesting: ClassVar = {"correlated": nesting.ADDS_PARAMETERS}

    correlated: bool = False
    _: KW_ONLY
    feller: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("correlated", self.correlated, (True, False))
        check_choice("feller", self.feller, (True, False))

    def _check_held(self) -> None:
        if self.feller and (tied := [name for name, _ in self._held if name.startswith(("kappa", "theta", "sigma"))]):
            raise ValueError(f"{tied[0]} can't be held with feller=True, which ties kappa, theta and sigma together")
        super()._check_held()

    @property
    def _factors(self) -> "SquareRootFactors":
        return SquareRootFactors(self.factors, self._grid, self.correlated and self.factors > 1, self.feller)

    def _plan(self, curves: YieldRecursion, nested: list[Nested]) -> SearchPlan:
        if self._factors.coupled:
            nested = [*nested, Nested(self._with(correlated=False))]
        return curve_plan(curves, 4 * self.factors**2 + 2, nested, KINDS_OF_FACTOR)


@dataclass(frozen=True)
class SquareRootFactors(Factors):
    """dX = K (θ - X) dt + diag(σ √X) dW. If `coupled`, K is lower triangular. With `feller`, 2 Kθ stays above σ²."""

    nonnegative = True

    coupled: bool
    feller: bool

    @property
    def has_closed_form(self) -> bool:
        return not self.coupled

    @property
    def space(self) -> Space:
        """The search is in Kθ and κ + λ, which the shape of the curve pins down."""

        def least_drift(g: Values) -> Tensor | float:
            return g.sigma**2 / 2 if self.feller else 0.0

        def from_pricing_terms(g: Values) -> dict[str, Tensor]:
            theta = solve_lower(self.speed_matrix(g), g.theta + least_drift(g))
            return {"theta": theta, "lambda": g["lambda"] - g.kappa}

        def to_pricing_terms(g: Values) -> dict[str, Tensor]:
            return {"theta": self.drift_at_zero(g) - least_drift(g), "lambda": g["lambda"] + g.kappa}

        pairs = [(row, column) for row in range(1, self.count + 1) for column in range(1, row) if self.coupled]
        positive = (1e-300, 1e300)
        parameters = [
            *Parameter("kappa", 0.1, SLOWEST, FASTEST, warp=0, domain=positive).by_index(self.count),
            *Parameter("theta", 1.0, 1e-8).by_index(self.count),
            *Parameter("sigma", 0.3, 1e-4, 200.0, warp=0, domain=positive).by_index(self.count),
            *Parameter("lambda", 0.0, -FASTEST, FASTEST).by_index(self.count),
            *(
                Parameter(f"kappa_{i}{j}", 0.0, -FASTEST, 0.0, group="coupling", domain=(-math.inf, 0.0))
                for i, j in pairs
            ),
        ]
        units = {"theta": lambda p, summary: summary.size, "sigma": lambda p, summary: summary.size.sqrt()}
        return space_of(parameters, Substitution(from_pricing_terms, to_pricing_terms), **units)

    @property
    def fewest_maturities(self) -> int:
        return 2

    def have_merged(self, g: Values) -> Tensor:
        speeds = torch.stack([g.kappa, g.kappa + g["lambda"]])
        return ((speeds[..., None] - speeds[..., None, :]).abs() < 0.02 * speeds[..., None].abs()).all(0)

    def speed_matrix(self, g: Values) -> Tensor:
        """K, (B, n, n)."""
        return lower_triangle(g.kappa, g.coupling) if self.coupled else torch.diag_embed(g.kappa)

    def drift_at_zero(self, g: Values) -> Tensor:
        """Kθ, (B, n)."""
        return dot(self.speed_matrix(g), g.theta[:, None])

    def meets_feller(self, g: Values) -> Tensor:
        return 2 * self.drift_at_zero(g) > g.sigma**2

    def bond_loadings(self, g: Values, maturities: Sequence[float], backend: str) -> tuple[Tensor, Tensor]:
        drift = self.drift_at_zero(g)
        if not self.coupled:
            return cir_loadings(drift.new_tensor(maturities), g.kappa + g["lambda"], drift, g.sigma)
        speed = self.speed_matrix(g) + torch.diag_embed(g["lambda"])
        zeros = torch.zeros_like(drift)
        diffusion = {"volatility": torch.diag_embed(g.sigma), "a": zeros, "b": torch.diag_embed(zeros + 1)}
        return riccati_loadings(maturities, Values(diffusion, speed=speed, drift=drift, rate=zeros[:, 0]), backend)

    def law(self, g: Values) -> tuple[Values, Values]:
        if self.coupled:
            return self._joint_law(g)
        decay = torch.exp(-g.kappa * self.grid.step)
        span = self.grid.step * decay_average(g.kappa * self.grid.step)
        drift = g.kappa * g.theta * span
        state_noise = g.sigma**2 * span * drift / 2
        slopes = g.sigma**2 * span * decay
        matrices = {"transition": decay, "state_noise": state_noise, "noise_slopes": torch.diag_embed(slopes)}
        stationary = Values(mean=g.theta, covariance=torch.diag_embed(g.theta * g.sigma**2 / (2 * g.kappa)))
        return stationary, Values({name: torch.diag_embed(value) for name, value in matrices.items()}, drift=drift)

    def _joint_law(self, g: Values) -> tuple[Values, Values]:
        """Exact moments: (1, m, vec V) follows a linear equation, m′ = K(θ - m), V′ = -KV - VKᵀ + diag(σ² m)."""
        n = self.count
        speed = self.speed_matrix(g)
        identity = torch.eye(n, dtype=speed.dtype, device=speed.device)
        both_sides = torch.einsum("bik,jl->bijkl", speed, identity) + torch.einsum("ik,bjl->bijkl", identity, speed)
        both_sides = both_sides.reshape(-1, n * n, n * n)
        source = torch.diag_embed(torch.diag_embed(g.sigma**2)).reshape(-1, n, n * n).mT
        generator = speed.new_zeros(len(speed), 1 + n + n * n, 1 + n + n * n)
        mean = slice(1, 1 + n)
        covariance = slice(1 + n, None)
        generator[:, mean, 0] = self.drift_at_zero(g)
        generator[:, mean, mean] = -speed
        generator[:, covariance, mean] = source
        generator[:, covariance, covariance] = -both_sides
        flow = in_batches(torch.linalg.matrix_exp, generator.nan_to_num(0.0, 0.0, 0.0) * self.grid.step)
        noise = flow[:, covariance, 0].unflatten(-1, (n, n))
        slopes = flow[:, covariance, mean].mT.unflatten(-1, (n, n))
        stationary = solve_lower(both_sides, dot(source, g.theta[:, None])).unflatten(-1, (n, n))
        law = Values(drift=flow[:, mean, 0], transition=flow[:, mean, mean], state_noise=noise, noise_slopes=slopes)
        return Values(mean=g.theta, covariance=stationary), law

    def draw(self, g: Values, factors: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        """Each factor is a scaled noncentral χ². Correlated ones take that step many times within a row."""
        speed = self.speed_matrix(g)[0].numpy()
        drift = self.drift_at_zero(g)[0].numpy()
        variance = g.sigma[0].numpy() ** 2
        kappa = speed.diagonal()
        push = -np.tril(speed, -1)
        substeps = math.ceil(self.grid.step / _LONGEST_SUBSTEP) if push.any() else 1
        decay = np.exp(-kappa * self.grid.step / substeps)
        scale = -variance * np.expm1(-kappa * self.grid.step / substeps) / (4 * kappa)
        path = np.empty((steps, *factors.shape))
        factors = np.maximum(factors, 0)
        for row in path:
            for _ in range(substeps):
                freedom = np.maximum(4 * (drift + factors @ push.T) / variance, 1e-300)
                factors = scale * generator.noncentral_chisquare(freedom, factors * decay / scale)
            row[:] = factors
        return path

    def draw_stationary(self, g: Values, paths: int, generator: np.random.Generator) -> np.ndarray:
        """Gamma laws, exact for independent factors. Correlated ones then run for ten years to find their joint law."""
        stationary = self.law(g)[0]
        mean = stationary.mean[0].numpy()
        variance = stationary.covariance[0].diagonal().numpy()
        scale = np.divide(variance, mean, out=np.zeros_like(mean), where=mean > 0)
        factors = generator.gamma(mean / np.where(scale > 0, scale, 1), scale, (paths, self.count))
        return (
            replace(self, grid=replace(self.grid, dt=10.0)).draw(g, factors, 1, generator)[0]
            if self.coupled
            else factors
        )

    def starts(self, kappa: Tensor, between: Between) -> dict[str, Tensor]:
        theta = between(0.3, 1.7) / self.count
        sigma = between(-1.8, -0.2).exp() * (1 + kappa).sqrt()
        groups = {"kappa": kappa, "sigma": sigma, "lambda": between(-0.8, 0.2) * kappa}
        # The order of factors matters when one pushes another, so every other start reverses it.
        odd = (torch.arange(len(kappa), device="cpu")[:, None] % 2 == 1) & self.coupled
        return {"theta": theta, **{name: torch.where(odd, x.flip(-1), x) for name, x in groups.items()}}

    def ordered(self, g: Values) -> dict[str, Tensor]:
        """By rising κ, unless the factors are coupled: then their order is part of the model."""
        order = g.kappa.argsort(dim=-1, stable=True)
        names = () if self.coupled else ("kappa", "theta", "sigma", "lambda")
        return {name: g[name].take_along_dim(order, 1) for name in names}

"""Vasicek's model, whose factors are Gaussian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import Nested, Parameter, SearchPlan, Space, Substitution, Values
from torchvol.engine.linalg import cholesky, dot, solve_lower
from torchvol.models.curves.base import YieldModel, curve_plan
from torchvol.models.curves.factors import FASTEST, SLOWEST, Between, Factors, below_diagonal, lower_triangle
from torchvol.models.curves.loadings import decay_average, vasicek_loadings
from torchvol.models.curves.recursion import YieldRecursion


@register("vasicek")
@dataclass(frozen=True, repr=False)
class Vasicek(YieldModel):
    """Zero yields from a short rate r that is a sum of correlated Gaussian factors X.

    r = theta + Σ X_i, dX = -diag(kappa) X dt + C dW, with C Cᵀ = rho_ij sigma_i sigma_j and C lower triangular.
    Under the pricing measure the drift is higher by C lambda, so a positive `lambda` raises long yields.

    Example:
        >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
        >>> tv.Vasicek().fit(yields).params.round(3)
           theta  kappa  sigma  lambda  noise
        0  0.072  0.057  0.019   0.219  0.007

    References:
        Vasicek (1977), An equilibrium characterization of the term structure. Journal of Financial Economics.
    """

    @property
    def _factors(self) -> Factors:
        return GaussianFactors(self.factors, self._grid)

    def _plan(self, curves: YieldRecursion, nested: list[Nested]) -> SearchPlan:
        return curve_plan(curves, 2 + 2 * self.factors, nested, limit="NelsonSiegel(arbitrage_free=True)")


@dataclass(frozen=True)
class GaussianFactors(Factors):
    """r = θ + Σ X_i, with dX = -diag(κ) X dt + C dW."""

    @property
    def space(self) -> Space:
        """The search is in partial correlations, which are always possible together, and in Cλ, as A is linear."""
        pairs = [(first, second) for second in range(1, self.count + 1) for first in range(1, second)]
        parameters = (
            Parameter("theta", 0.0),
            *Parameter("kappa", 0.1, SLOWEST, FASTEST, warp=0, domain=(1e-300, 1e300)).by_index(self.count),
            *Parameter("sigma", 1.0, 1e-4, warp=0).by_index(self.count),
            *Parameter("lambda", 0.0).by_index(self.count),
            *(Parameter(f"rho_{i}{j}", 0.0, -0.9999, 0.9999, group="rho", domain=(-1.0, 1.0)) for i, j in pairs),
        )
        premium = Substitution(
            lambda g: {"lambda": solve_lower(self._root(g), g["lambda"])}, lambda g: {"lambda": self._premium(g)}
        )
        correlations = Substitution(self._from_partial, self._to_partial)
        constraints = (correlations, premium) if pairs else (premium,)
        units = dict.fromkeys(("theta", "sigma"), self.typical_volatility)
        return Space(parameters, constraints, units, {"theta": lambda p, summary: summary.level})

    def typical_volatility(self, p: Values, summary: Values) -> Tensor:
        return summary.scale / (self.grid.per_unit * math.sqrt(self.grid.step))

    def _from_partial(self, g: Values) -> dict[str, Tensor]:
        partial = lower_triangle(torch.ones_like(g.sigma), g.rho)
        left = torch.ones_like(g.sigma)
        columns = []
        for column in range(self.count):
            columns.append(partial[:, :, column] * left)
            left = left * torch.sqrt(1 - partial.tril(-1)[:, :, column] ** 2)
        root = torch.stack(columns, -1)
        return {"rho": below_diagonal(root @ root.mT)}

    def _to_partial(self, g: Values) -> dict[str, Tensor]:
        root = cholesky(self._correlation(g))
        return {"rho": below_diagonal(root / (root**2).flip(-1).cumsum(-1).flip(-1).sqrt())}

    def _premium(self, g: Values) -> Tensor:
        return dot(self._root(g), g["lambda"][:, None])

    def _correlation(self, g: Values) -> Tensor:
        lower = lower_triangle(torch.ones_like(g.sigma), g.get("rho", g.sigma[:, :0]))
        return lower + lower.tril(-1).mT

    def _root(self, g: Values) -> Tensor:
        """C, (B, n, n)."""
        return g.sigma[:, :, None] * cholesky(self._correlation(g))

    def _covariance(self, g: Values) -> Tensor:
        return self._correlation(g) * (g.sigma[:, None] * g.sigma[:, :, None])

    @property
    def fewest_maturities(self) -> int:
        """Each mean yield pins down one of theta and the lambdas."""
        return self.count + 1

    def have_merged(self, g: Values) -> Tensor:
        return (self._correlation(g).abs() > 0.98) & ((g.kappa[:, None] / g.kappa[:, :, None]).log().abs() < 0.4)

    def short_rate(self, g: Values) -> tuple[Tensor, Tensor]:
        return g.theta[:, 0], super().short_rate(g)[1]

    def bond_loadings(self, g: Values, maturities: Sequence[float], backend: str) -> tuple[Tensor, Tensor]:
        return vasicek_loadings(g.kappa.new_tensor(maturities), g.theta, g.kappa, self._covariance(g), self._premium(g))

    def law(self, g: Values) -> tuple[Values, Values]:
        covariance = self._covariance(g)
        speeds = g.kappa[:, None] + g.kappa[:, :, None]
        zeros = torch.zeros_like(g.kappa)
        state_noise = covariance * self.grid.step * decay_average(speeds * self.grid.step)
        law = Values(
            drift=zeros, transition=torch.diag_embed(torch.exp(-g.kappa * self.grid.step)), state_noise=state_noise
        )
        return Values(mean=zeros, covariance=covariance / speeds), law

    def draw(self, g: Values, factors: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        law = self.law(g)[1]
        decay = law.transition[0].diagonal().numpy()
        noise = law.state_noise[0].numpy()
        path = generator.multivariate_normal(np.zeros(self.count), noise, (steps, len(factors)))
        for step in range(steps):
            factors = path[step] + decay * factors
            path[step] = factors
        return path

    def draw_stationary(self, g: Values, paths: int, generator: np.random.Generator) -> np.ndarray:
        return generator.multivariate_normal(np.zeros(self.count), self.law(g)[0].covariance[0].numpy(), paths)

    def starts(self, kappa: Tensor, between: Between) -> dict[str, Tensor]:
        return {"kappa": kappa, "sigma": between(-0.7, 0.7).exp(), "lambda": between(-0.2, 0.4)}

    def ordered(self, g: Values) -> dict[str, Tensor]:
        """By rising κ. Cλ moves with the factors, so λ is rotated."""
        if self.count == 1:
            return {}
        order = g.kappa.argsort(dim=-1, stable=True)
        correlation = self._correlation(g).take_along_dim(order[:, :, None], 1).take_along_dim(order[:, None], 2)
        ordered = Values(
            {name: g[name].take_along_dim(order, 1) for name in ("kappa", "sigma")}, rho=below_diagonal(correlation)
        )
        return {**ordered, "lambda": solve_lower(self._root(ordered), self._premium(g).take_along_dim(order, 1))}

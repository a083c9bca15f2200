"""Gaussian factors: r = θ + Σ X_i with dX = -diag(κ) X dt + C dW."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.linalg import cholesky, dot, solve_lower
from torchvol.models.contract import Sample
from torchvol.models.curves.affine import FASTEST, SLOWEST, AffineDynamics, below_diagonal, lower_triangle
from torchvol.models.curves.loadings import decay_average, vasicek_loadings
from torchvol.models.parameters import Parameter, Values


@dataclass(frozen=True, repr=False)
class Vasicek(AffineDynamics):
    """r = theta + Σ X_i, dX = -diag(kappa) X dt + C dW, with C Cᵀ = rho_ij sigma_i sigma_j and C lower triangular.

    Under the pricing measure the drift is higher by C lambda, so a positive `lambda` raises long yields.
    """

    def factor_parameters(self) -> list[Parameter]:
        pairs = [(first, second) for second in range(1, self.factors + 1) for first in range(1, second)]
        return [
            Parameter("theta", 0.0),
            *Parameter("kappa", 0.1, SLOWEST, FASTEST, warp=0, domain=(1e-300, 1e300)).by_index(self.factors),
            *Parameter("sigma", 1.0, 1e-4, warp=0).by_index(self.factors),
            *Parameter("lambda", 0.0).by_index(self.factors),
            *(Parameter(f"rho_{i}{j}", 0.0, -0.9999, 0.9999, group="rho", domain=(-1.0, 1.0)) for i, j in pairs),
        ]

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
        return self.factors + 1

    def have_merged(self, g: Values) -> Tensor:
        return (self._correlation(g).abs() > 0.98) & ((g.kappa[:, None] / g.kappa[:, :, None]).log().abs() < 0.4)

    def rate_intercept(self, p: Values) -> Tensor:
        return p.theta

    def bond_loadings(self, p: Values, maturities: Sequence[float], backend: str) -> tuple[Tensor, Tensor]:
        g = self.grouped(p)
        premium = dot(self._root(g), g["lambda"][:, None])
        return vasicek_loadings(g.kappa.new_tensor(maturities), g.theta, g.kappa, self._covariance(g), premium)

    def factor_law(self, p: Values) -> tuple[Values, Values]:
        g = self.grouped(p)
        covariance, speeds, zeros = (
            self._covariance(g),
            g.kappa[:, None] + g.kappa[:, :, None],
            torch.zeros_like(g.kappa),
        )
        state_noise = covariance * self.step * decay_average(speeds * self.step)
        law = Values(drift=zeros, transition=torch.diag_embed(torch.exp(-g.kappa * self.step)), state_noise=state_noise)
        return Values(mean=zeros, covariance=covariance / speeds), law

    def draw_factors(self, p: Values, factors: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        law = self.factor_law(p)[1]
        decay, noise = law.transition[0].diagonal().numpy(), law.state_noise[0].numpy()
        path = generator.multivariate_normal(np.zeros(self.factors), noise, (steps, len(factors)))
        for step in range(steps):
            factors = path[step] = path[step] + decay * factors
        return path

    def draw_stationary(self, p: Values, paths: int, generator: np.random.Generator) -> np.ndarray:
        return generator.multivariate_normal(np.zeros(self.factors), self.factor_law(p)[0].covariance[0].numpy(), paths)

    # The search is in partial correlations, which are always possible together, and in Cλ, which enters A linearly.

    def couple(self, shares: Values) -> Values:
        g = self.grouped(shares)
        if self.factors > 1:
            partial, rows = lower_triangle(torch.ones_like(g.sigma), g.rho), []
            left = torch.ones_like(g.sigma)
            for column in range(self.factors):
                rows.append(partial[:, :, column] * left)
                left = left * torch.sqrt(1 - partial.tril(-1)[:, :, column] ** 2)
            root = torch.stack(rows, -1)
            g["rho"] = below_diagonal(root @ root.mT)
        changed = {"lambda": solve_lower(self._root(g), g["lambda"]), **{name: g[name] for name in g.keys() & {"rho"}}}
        return self.with_groups(super().couple(shares), **changed)

    def decouple(self, values: Values) -> Values:
        g = self.grouped(values)
        changed = {"lambda": dot(self._root(g), g["lambda"][:, None])}
        if self.factors > 1:
            root = cholesky(self._correlation(g))
            changed["rho"] = below_diagonal(root / (root**2).flip(-1).cumsum(-1).flip(-1).sqrt())
        return self.with_groups(super().decouple(values), **changed)

    def group_units(self, summary: Values) -> dict[str, Tensor]:
        return super().group_units(summary) | dict.fromkeys(("theta", "sigma"), self.volatility(summary))

    def origins(self, values: Values, summary: Values) -> Values:
        return Values(theta=summary.level)

    @property
    def default_starts(self) -> int:
        return 2 + 2 * self.factors

    def starts(self, count: int) -> Values:
        return self.spread_starts(
            count, lambda between: {"sigma": between(-0.7, 0.7).exp(), "lambda": between(-0.2, 0.4)}
        )

    def in_standard_order(self, p: Values, summary: Values, sample: Sample) -> Values:
        """By rising κ. Cλ moves with the factors, so λ is rotated."""
        if self.factors == 1:
            return p
        g = self.grouped(p)
        order = g.kappa.argsort(dim=-1, stable=True)
        correlation = self._correlation(g).take_along_dim(order[:, :, None], 1).take_along_dim(order[:, None], 2)
        ordered = Values(
            {name: g[name].take_along_dim(order, 1) for name in ("kappa", "sigma")}, rho=below_diagonal(correlation)
        )
        ordered["lambda"] = solve_lower(
            self._root(ordered), dot(self._root(g), g["lambda"][:, None]).take_along_dim(order, 1)
        )
        return self.with_groups(p, **ordered)

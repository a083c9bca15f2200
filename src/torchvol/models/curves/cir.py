"""Square-root factors: r = Σ X_i with dX = K (θ - X) dt + diag(σ √X) dW."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.data.labels import label
from torchvol.engine.linalg import dot, solve_lower
from torchvol.errors import DataWarning, check_choice, warn
from torchvol.models.contract import Dynamics, Sample
from torchvol.models.curves.affine import FASTEST, SLOWEST, AffineDynamics, lower_triangle
from torchvol.models.curves.loadings import cir_loadings, decay_average, riccati_loadings
from torchvol.models.parameters import Parameter, Values

# Correlated factors have no exact transition law. Their coupling is held fixed over this many years.
_LONGEST_SUBSTEP = 1 / 250
# In the search's coordinates, Kθ and κ + λ: spiky, growing under the pricing measure, slow, and fast.
_KINDS_OF_FACTOR = (
    {"kappa": 20.0, "theta": 0.3, "sigma": 6.0, "lambda": 0.0},
    {"kappa": 0.02, "theta": 0.001, "sigma": 0.3, "lambda": -0.3},
    {"kappa": 0.1, "theta": 0.03, "sigma": 0.3, "lambda": 0.1},
    {"kappa": 1.5, "theta": 0.5, "sigma": 0.6, "lambda": 1.5},
)


@dataclass(frozen=True, repr=False)
class CIR(AffineDynamics):
    """r = Σ X_i, dX_i = kappa_i (theta_i - X_i) dt + sigma_i √X_i dW_i, fitted by quasi-likelihood.

    The risk-neutral speed is kappa + lambda, so a negative `lambda` raises long yields. With `correlated`,
    K is lower triangular and `kappa_21`, ... ≤ 0 let earlier factors push up later ones. `feller=True`
    keeps 2 (Kθ)_i > sigma_i², under which no factor reaches zero.
    """

    nonnegative = True
    ruggedness = 30

    correlated: bool = False
    _: KW_ONLY
    feller: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("correlated", self.correlated, (True, False))
        check_choice("feller", self.feller, (True, False))

    @property
    def _coupled(self) -> bool:
        return self.correlated and self.factors > 1

    @property
    def simple_setup(self) -> bool:  # type: ignore[override]
        return not self._coupled

    def factor_parameters(self) -> list[Parameter]:
        pairs = [(row, column) for row in range(1, self.factors + 1) for column in range(1, row) if self.correlated]
        positive = (1e-300, 1e300)
        return [
            *Parameter("kappa", 0.1, SLOWEST, FASTEST, warp=0, domain=positive).by_index(self.factors),
            *Parameter("theta", 1.0, 1e-8).by_index(self.factors),
            *Parameter("sigma", 0.3, 1e-4, 200.0, warp=0, domain=positive).by_index(self.factors),
            *Parameter("lambda", 0.0, -FASTEST, FASTEST).by_index(self.factors),
            *(
                Parameter(f"kappa_{i}{j}", 0.0, -FASTEST, 0.0, group="coupling", domain=(-math.inf, 0.0))
                for i, j in pairs
            ),
        ]

    @property
    def fewest_maturities(self) -> int:
        return 2

    def have_merged(self, g: Values) -> Tensor:
        speeds = torch.stack([g.kappa, g.kappa + g["lambda"]])
        return ((speeds[..., None] - speeds[..., None, :]).abs() < 0.02 * speeds[..., None].abs()).all(0)

    def speed_matrix(self, g: Values) -> Tensor:
        """K, (B, n, n)."""
        return lower_triangle(g.kappa, g.coupling) if self._coupled else torch.diag_embed(g.kappa)

    def drift_at_zero(self, g: Values) -> Tensor:
        """Kθ, (B, n)."""
        return dot(self.speed_matrix(g), g.theta[:, None])

    def bond_loadings(self, p: Values, maturities: Sequence[float], backend: str) -> tuple[Tensor, Tensor]:
        g = self.grouped(p)
        drift = self.drift_at_zero(g)
        if not self._coupled:
            return cir_loadings(drift.new_tensor(maturities), g.kappa + g["lambda"], drift, g.sigma)
        speed, zeros = self.speed_matrix(g) + torch.diag_embed(g["lambda"]), torch.zeros_like(drift)
        diffusion = {"volatility": torch.diag_embed(g.sigma), "a": zeros, "b": torch.diag_embed(zeros + 1)}
        return riccati_loadings(maturities, Values(diffusion, speed=speed, drift=drift, rate=zeros[:, 0]), backend)

    def factor_law(self, p: Values) -> tuple[Values, Values]:
        g = self.grouped(p)
        if self._coupled:
            return self._coupled_law(g)
        decay, span = torch.exp(-g.kappa * self.step), self.step * decay_average(g.kappa * self.step)
        drift = g.kappa * g.theta * span
        state_noise, slopes = g.sigma**2 * span * drift / 2, g.sigma**2 * span * decay
        matrices = {"transition": decay, "state_noise": state_noise, "noise_slopes": torch.diag_embed(slopes)}
        stationary = Values(mean=g.theta, covariance=torch.diag_embed(g.theta * g.sigma**2 / (2 * g.kappa)))
        return stationary, Values({name: torch.diag_embed(value) for name, value in matrices.items()}, drift=drift)

    def _coupled_law(self, g: Values) -> tuple[Values, Values]:
        """Exact moments: (1, m, vec V) follows a linear equation, m′ = K(θ - m), V′ = -KV - VKᵀ + diag(σ² m)."""
        n, speed = self.factors, self.speed_matrix(g)
        identity = torch.eye(n, dtype=speed.dtype, device=speed.device)
        both_sides = torch.einsum("bik,jl->bijkl", speed, identity) + torch.einsum("ik,bjl->bijkl", identity, speed)
        both_sides = both_sides.reshape(-1, n * n, n * n)
        source = torch.diag_embed(torch.diag_embed(g.sigma**2)).reshape(-1, n, n * n).mT
        generator = speed.new_zeros(len(speed), 1 + n + n * n, 1 + n + n * n)
        mean, covariance = slice(1, 1 + n), slice(1 + n, None)
        generator[:, mean, 0], generator[:, mean, mean] = self.drift_at_zero(g), -speed
        generator[:, covariance, mean], generator[:, covariance, covariance] = source, -both_sides
        flow = torch.linalg.matrix_exp(generator.nan_to_num(0.0, 0.0, 0.0) * self.step)
        noise, slopes = flow[:, covariance, 0].unflatten(-1, (n, n)), flow[:, covariance, mean].mT.unflatten(-1, (n, n))
        stationary = solve_lower(both_sides, dot(source, g.theta[:, None])).unflatten(-1, (n, n))
        law = Values(drift=flow[:, mean, 0], transition=flow[:, mean, mean], state_noise=noise, noise_slopes=slopes)
        return Values(mean=g.theta, covariance=stationary), law

    def draw_factors(self, p: Values, factors: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        """Each factor is a scaled noncentral χ². Correlated ones take that step many times within a row."""
        g = self.grouped(p)
        speed, drift, variance = (
            self.speed_matrix(g)[0].numpy(),
            self.drift_at_zero(g)[0].numpy(),
            g.sigma[0].numpy() ** 2,
        )
        kappa, push = speed.diagonal(), -np.tril(speed, -1)
        substeps = math.ceil(self.step / _LONGEST_SUBSTEP) if push.any() else 1
        decay = np.exp(-kappa * self.step / substeps)
        scale = -variance * np.expm1(-kappa * self.step / substeps) / (4 * kappa)
        path, factors = np.empty((steps, *factors.shape)), np.maximum(factors, 0)
        for row in path:
            for _ in range(substeps):
                freedom = np.maximum(4 * (drift + factors @ push.T) / variance, 1e-300)
                factors = scale * generator.noncentral_chisquare(freedom, factors * decay / scale)
            row[:] = factors
        return path

    def draw_stationary(self, p: Values, paths: int, generator: np.random.Generator) -> np.ndarray:
        """Gamma laws, exact for independent factors. Correlated ones then run for ten years to find their joint law."""
        stationary = self.factor_law(p)[0]
        mean, variance = stationary.mean[0].numpy(), stationary.covariance[0].diagonal().numpy()
        scale = np.divide(variance, mean, out=np.zeros_like(mean), where=mean > 0)
        factors = generator.gamma(mean / np.where(scale > 0, scale, 1), scale, (paths, self.factors))
        return self.evolve(dt=10.0).draw_factors(p, factors, 1, generator)[0] if self._coupled else factors

    def check_data(self, frame: pd.DataFrame) -> None:
        super().check_data(frame)
        if len(negative := np.argwhere(frame.to_numpy() < 0)):
            first = f"{label(frame.columns[negative[0, 1]])} at {label(frame.index[negative[0, 0]])}"
            warn(
                f"CIR can't produce negative yields, and takes these {len(negative):,} for noise "
                f"(first {first}); use Vasicek",
                DataWarning,
            )

    # The search is in Kθ and κ + λ, which the shape of the curve pins down.

    def _least_drift(self, g: Values) -> Tensor | float:
        return g.sigma**2 / 2 if self.feller else 0.0

    def couple(self, shares: Values) -> Values:
        g = self.grouped(shares)
        theta = solve_lower(self.speed_matrix(g), g.theta + self._least_drift(g))
        return self.with_groups(super().couple(shares), theta=theta, **{"lambda": g["lambda"] - g.kappa})

    def decouple(self, values: Values) -> Values:
        g = self.grouped(values)
        theta = self.drift_at_zero(g) - self._least_drift(g)
        return self.with_groups(super().decouple(values), theta=theta, **{"lambda": g["lambda"] + g.kappa})

    def group_units(self, summary: Values) -> dict[str, Tensor]:
        return super().group_units(summary) | {"theta": summary.size, "sigma": summary.size.sqrt()}

    @property
    def default_starts(self) -> int:
        return 4 * self.factors**2 + 2

    def starts(self, count: int) -> Values:
        values = self.spread_starts(
            count,
            lambda between: {
                "theta": between(0.3, 1.7) / self.factors,
                "sigma": between(-1.8, -0.2).exp(),
                "lambda": between(-0.8, 0.2),
            },
        )
        g = self.grouped(values)
        changed = {"lambda": g["lambda"] * g.kappa, "sigma": g.sigma * (1 + g.kappa).sqrt()}
        if self._coupled:
            # The order of factors matters when one pushes another, so every other start reverses it.
            odd = torch.arange(count, device="cpu")[:, None] % 2 == 1
            changed = {name: torch.where(odd, x.flip(-1), x) for name, x in {**changed, "kappa": g.kappa}.items()}
        return self.with_groups(values, **changed)

    def variations(self, point: Tensor) -> Tensor:
        """Also each factor in turn replaced by one of each kind. The cut at zero leaves many optima of that sort."""
        varied = [super().variations(point)]
        for factor, kind in itertools.product(range(self.factors) if self.factors > 1 else (), _KINDS_OF_FACTOR):
            replaced = point.clone()
            for group, value in kind.items():
                column = [at for at, parameter in enumerate(self.parameters) if parameter.group == group][factor]
                replaced[:, column] = self.parameters[column].warped(point.new_tensor(value))
            varied.append(replaced[:, None])
        return torch.cat(varied, 1)

    def nested(self) -> Sequence[Dynamics]:
        return [*super().nested(), *[self.evolve(correlated=False)] * self._coupled]

    def in_standard_order(self, p: Values, summary: Values, sample: Sample) -> Values:
        """By rising κ, unless the factors are correlated: then their order is part of the model."""
        if self._coupled:
            return p
        g = self.grouped(p)
        order = g.kappa.argsort(dim=-1, stable=True)
        return self.with_groups(
            p, **{name: g[name].take_along_dim(order, 1) for name in ("kappa", "theta", "sigma", "lambda")}
        )

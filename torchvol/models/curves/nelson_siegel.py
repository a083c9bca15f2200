"""The dynamic Nelson-Siegel model: level, slope and curvature as independent Gaussian factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import Nested, Parameter, SearchPlan, Space, Values, nesting
from torchvol.engine.linalg import dot
from torchvol.errors import check_choice
from torchvol.models.curves.base import YieldModel, curve_plan
from torchvol.models.curves.factors import FASTEST, SLOWEST, Between, Factors
from torchvol.models.curves.loadings import decay_average
from torchvol.models.curves.recursion import YieldRecursion
from torchvol.models.curves.vasicek import GaussianFactors


@register("nelson-siegel")
@dataclass(frozen=True, repr=False)
class NelsonSiegel(YieldModel):
    """Zero yields from three factors X: the level, the slope and the curvature.

    y(τ) = X_1 + b X_2 + (b - e^(-decay τ)) X_3, with b = (1 - e^(-decay τ)) / (decay τ). The factors are
    independent, dX_i = kappa_i (theta_i - X_i) dt + sigma_i dW_i. The short rate is X_1 + X_2.

    Example:
        >>> yields = tv.datasets.load("yields").loc["1970":]
        >>> tv.NelsonSiegel().fit(yields).params["decay"].round(1).item()
        1.8

    References:
        Diebold and Li (2006), Forecasting the term structure of government bond yields. Journal of Econometrics.
        Christensen, Diebold and Rudebusch (2011), The affine arbitrage-free class of Nelson-Siegel term structure
        models. Journal of Econometrics.

    Args:
        arbitrage_free: Add the intercept that Christensen, Diebold and Rudebusch derive.
    """

    _nesting: ClassVar = {"arbitrage_free": nesting.SAME}

    factors: int = field(default=3, init=False)
    arbitrage_free: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("arbitrage_free", self.arbitrage_free, (True, False))

    @property
    def _factors(self) -> Factors:
        if self.maturities is not None and len(self.maturities) < 3:
            raise ValueError(f"NelsonSiegel needs three maturities or more, and these data have {len(self.maturities)}")
        return ShapeFactors(3, self._grid, self.arbitrage_free)

    def _plan(self, curves: YieldRecursion, nested: list[Nested]) -> SearchPlan:
        return curve_plan(curves, 5, nested)


@dataclass(frozen=True)
class ShapeFactors(GaussianFactors):
    """dX_i = kappa_i (theta_i - X_i) dt + sigma_i dW_i, which is Vasicek's law about the means theta."""

    arbitrage_free: bool

    @property
    def space(self) -> Space:
        parameters = (
            Parameter("decay", 0.6, 0.02, 20.0, warp=0, domain=(1e-3, math.inf)),
            *Parameter("kappa", 0.1, SLOWEST, FASTEST, warp=0, domain=(1e-300, 1e300)).by_index(3),
            *Parameter("theta", 0.0).by_index(3),
            *Parameter("sigma", 1.0, 1e-4, warp=0).by_index(3),
        )
        units = dict.fromkeys(("theta", "sigma"), self.typical_volatility)
        return Space(parameters, (), units, {"theta_1": lambda p, summary: summary.level})

    def short_rate(self, g: Values) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(g.decay[:, 0]), g.decay.new_tensor([1.0, 1.0, 0.0])

    def bond_loadings(self, g: Values, maturities: Sequence[float], backend: str) -> tuple[Tensor, Tensor]:
        """B = -τ (1, b, b - e^(-x)) with x = decay τ and b = (1 - e^(-x)) / x. A is 0, or ½ ∫ Σ sigma_i² B_i²."""
        tau = g.decay.new_tensor(maturities)
        x = g.decay * tau
        slope = decay_average(x)
        fading = torch.exp(-x)
        b = -tau[:, None] * torch.stack([torch.ones_like(x), slope, slope - fading], -1)
        if not self.arbitrage_free:
            return torch.zeros_like(x), b
        twice = decay_average(2 * x)
        of_slope = (1 - 2 * slope + twice) / x**2
        of_curvature = (1 - 4 * slope + 2.5 * twice + 2 * fading - (x + 3) / 2 * fading**2) / x**2
        integrals = torch.stack([torch.ones_like(x) / 3, of_slope, of_curvature], -1)
        return tau**3 / 2 * dot(integrals, g.sigma[:, None] ** 2), b

    def _correlation(self, g: Values) -> Tensor:
        return torch.diag_embed(torch.ones_like(g.sigma))

    def law(self, g: Values) -> tuple[Values, Values]:
        stationary, law = super().law(g)
        return Values(stationary, mean=g.theta), Values(law, drift=-g.theta * torch.expm1(-g.kappa * self.grid.step))

    def draw(self, g: Values, factors: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        return g.theta[0].numpy() + super().draw(g, factors - g.theta[0].numpy(), steps, generator)

    def draw_stationary(self, g: Values, paths: int, generator: np.random.Generator) -> np.ndarray:
        return g.theta[0].numpy() + super().draw_stationary(g, paths, generator)

    def starts(self, kappa: Tensor, between: Between) -> dict[str, Tensor]:
        """The optima differ mainly in the decay, so its starts go round a wide range."""
        decays = kappa.new_tensor([0.6, 1.5, 0.25, 3.5, 0.1])[torch.arange(len(kappa), device="cpu") % 5]
        decay = decays[:, None] * between(-0.3, 0.3)[:, :1].exp()
        return {"kappa": kappa.sqrt() / 2, "sigma": between(-0.5, 0.5).exp(), "decay": decay}

    def ordered(self, g: Values) -> dict[str, Tensor]:
        return {}

    def have_merged(self, g: Values) -> Tensor:
        return torch.diag_embed(g.kappa) < 0

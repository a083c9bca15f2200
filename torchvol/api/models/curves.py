"""Models of a panel of zero yields."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import pandas as pd
from torch import Tensor

from torchvol.api.results.yield_fit import YieldFit
from torchvol.base.model import Model
from torchvol.base.registry import register
from torchvol.core import Dynamics, Nested, SearchPlan, Values
from torchvol.data import Needs
from torchvol.data.maturities import check_maturities
from torchvol.errors import check_choice, check_count
from torchvol.fitting.given_params import one_parameter_set
from torchvol.forecasting.curve_paths import numpy_generator, simulate_curves
from torchvol.forecasting.paths import MOST_CELLS
from torchvol.models.curves.cir import KINDS_OF_FACTOR, SquareRootFactors
from torchvol.models.curves.factors import Factors, Grid
from torchvol.models.curves.nelson_siegel import ShapeFactors
from torchvol.models.curves.plan import curve_plan
from torchvol.models.curves.recursion import YieldRecursion, noise_space
from torchvol.models.curves.vasicek import GaussianFactors

_MOST_FACTORS = 5


@dataclass(frozen=True, repr=False)
class YieldModel(Model):
    """A model of a panel of zero yields (time, maturity).

    Options:
        factors: How many. Parameters are decimal and per year, whatever the data's units.
        maturities: In years. By default, read from the column labels.
        dt: Years between rows. By default, read from the dates.
        units: Of the data, "percent" or "decimal".
        noise: The covariance of measurement errors: "scalar", "diagonal" or "full".
    """

    takes = "yields"
    _result: ClassVar[type[YieldFit]] = YieldFit
    _has_holes = True

    factors: int = 1
    _: KW_ONLY
    maturities: Sequence[float] | None = None
    dt: float | None = None
    units: str = "percent"
    noise: str = "scalar"

    def __post_init__(self) -> None:
        check_count("factors", self.factors, 1, _MOST_FACTORS)
        check_choice("units", self.units, ("percent", "decimal"))
        check_choice("noise", self.noise, ("scalar", "diagonal", "full"))
        if self.maturities is not None:
            object.__setattr__(self, "maturities", tuple(check_maturities(self.maturities)))
        if self.dt is not None and not (isinstance(self.dt, numbers.Real) and 0 < self.dt < math.inf):
            raise ValueError(f"dt must be a positive number of years, not {self.dt!r}")

    @property
    def _grid(self) -> Grid:
        return Grid(type(self).__name__, self.maturities, self.dt, 100.0 if self.units == "percent" else 1.0)

    @property
    @abstractmethod
    def _factors(self) -> Factors: ...

    @abstractmethod
    def _plan(self, curves: YieldRecursion, nested: list[Nested]) -> SearchPlan: ...

    @property
    def _needs(self) -> Needs:
        owner = type(self).__name__
        nonnegative = self._factors.nonnegative
        return Needs(
            self.takes, owner, units=self.units, maturities=self.maturities, dt=self.dt, nonnegative=nonnegative
        )

    def _assemble(self) -> Dynamics:
        factors = self._factors
        simpler = {"full": "diagonal", "diagonal": "scalar"}.get(self.noise)
        unidentified = {"lambda": lambda p, summary: summary.maturities < factors.fewest_maturities}
        space = replace(factors.space, unidentified=unidentified) + noise_space(self.noise, self._grid)
        curves = YieldRecursion(self._key, space, factors, self._grid, self._has_holes)
        return Dynamics(self, curves, self._plan(curves, [Nested(self._with(noise=simpler))] if simpler else []))

    def bond_loadings(self, p: Values, maturities: Sequence[float], backend: str = "auto") -> tuple[Tensor, Tensor]:
        """A (B, M) and B (B, M, factors) in the bond price exp(A + BᵀX), at `named` parameters."""
        return self._factors.bond_loadings(self._dynamics.space.grouped(p), maturities, backend)

    def simulate(self, params: Any, nobs: int, paths: int = 1, seed: int | None = None) -> list[pd.DataFrame]:
        """Independent (nobs, maturities) panels, started from the stationary law. Needs `maturities` and `dt`."""
        check_count("nobs", nobs, 1, MOST_CELLS)
        p = self.named(one_parameter_set(self._dynamics, params))
        curves = simulate_curves(self._dynamics, p, None, nobs, paths, numpy_generator(seed))
        return [pd.DataFrame(panel, columns=pd.Index(self._grid.tau, name="maturity")) for panel in curves]


@register("vasicek")
@dataclass(frozen=True, repr=False)
class Vasicek(YieldModel):
    """r = theta + Σ X_i, dX = -diag(kappa) X dt + C dW, with C Cᵀ = rho_ij sigma_i sigma_j and C lower triangular.

    Under the pricing measure the drift is higher by C lambda, so a positive `lambda` raises long yields.
    """

    @property
    def _factors(self) -> Factors:
        return GaussianFactors(self.factors, self._grid)

    def _plan(self, curves: YieldRecursion, nested: list[Nested]) -> SearchPlan:
        return curve_plan(curves, 2 + 2 * self.factors, nested, limit="NelsonSiegel(arbitrage_free=True)")


@register("cir")
@dataclass(frozen=True, repr=False)
class CIR(YieldModel):
    """r = Σ X_i, dX_i = kappa_i (theta_i - X_i) dt + sigma_i √X_i dW_i, fitted by quasi-likelihood.

    The risk-neutral speed is kappa + lambda, so a negative `lambda` raises long yields.

    Options:
        correlated: K is lower triangular, and `kappa_21`, ... ≤ 0 let earlier factors push up later ones.
        feller: Keep 2 (Kθ)_i > sigma_i², under which no factor reaches zero.
    """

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
    def _factors(self) -> SquareRootFactors:
        return SquareRootFactors(self.factors, self._grid, self.correlated and self.factors > 1, self.feller)

    def _plan(self, curves: YieldRecursion, nested: list[Nested]) -> SearchPlan:
        if self._factors.coupled:
            nested = [*nested, Nested(self._with(correlated=False))]
        return curve_plan(curves, 4 * self.factors**2 + 2, nested, KINDS_OF_FACTOR)


@register("nelson-siegel")
@dataclass(frozen=True, repr=False)
class NelsonSiegel(YieldModel):
    """y(τ) = X_1 + b X_2 + (b - e^(-decay τ)) X_3, with b = (1 - e^(-decay τ)) / (decay τ).

    Level, slope and curvature are independent, dX_i = kappa_i (theta_i - X_i) dt + sigma_i dW_i. The short rate is
    X_1 + X_2.

    Options:
        arbitrage_free: Add the intercept that Christensen, Diebold and Rudebusch derive.
    """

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

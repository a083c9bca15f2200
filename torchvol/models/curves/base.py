"""What the models of a panel of zero yields share."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal

import pandas as pd
from torch import Tensor

from torchvol.base.model import Model
from torchvol.choices import Backend
from torchvol.core import Dynamics, Nested, SearchPlan, Values, nesting
from torchvol.data import Needs
from torchvol.data.maturities import check_maturities
from torchvol.errors import check_choice, check_count
from torchvol.fitting.given_params import one_parameter_set
from torchvol.forecasting.paths import MOST_CELLS
from torchvol.models.curves.factors import Factors, Grid
from torchvol.models.curves.fit import YieldFit
from torchvol.models.curves.recursion import YieldRecursion, noise_space
from torchvol.models.curves.simulation import numpy_generator, simulate_curves

_MOST_FACTORS = 5


@dataclass(frozen=True, repr=False)
class YieldModel(Model):
    """A model of a panel of zero yields (time, maturity).

    Args:
        factors: How many. Parameters are decimal and per year, whatever the data's units.
        maturities: In years. By default, read from the column labels.
        dt: Years between rows. By default, read from the dates.
        units: Of the data, "percent" or "decimal".
        noise: The covariance of measurement errors: "scalar", "diagonal" or "full".
    """

    _nesting: ClassVar = {"factors": nesting.count(1), "noise": nesting.widens(("scalar", None))}
    takes = "yields"
    _result: ClassVar[type[YieldFit]] = YieldFit
    _has_holes = True

    factors: int = 1
    _: KW_ONLY
    maturities: Sequence[float] | None = None
    dt: float | None = None
    units: Literal["percent", "decimal"] = "percent"
    noise: Literal["scalar", "diagonal", "full"] = "scalar"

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

    def bond_loadings(self, p: Values, maturities: Sequence[float], backend: Backend = "auto") -> tuple[Tensor, Tensor]:
        """A (B, M) and B (B, M, factors) in the price exp(A + BᵀX) of a zero bond, with the factors X as decimals.

        Args:
            p: The parameters, as `named` gives them.
            maturities: M of them, in years.
            backend: As in `fit`.

        Example:
            >>> model = tv.Vasicek(maturities=[1, 10], dt=1 / 12)
            >>> p = model.named(torch.tensor([[0.05, 0.3, 0.015, 0.2, 0.001]], dtype=torch.float64))
            >>> round(model.bond_loadings(p, [10])[1].item(), 3)
            -3.167
        """
        return self._factors.bond_loadings(self._dynamics.space.grouped(p), maturities, backend)

    def simulate(self, params: Any, nobs: int, paths: int = 1, seed: int | None = None) -> list[pd.DataFrame]:
        """Independent panels of yields, started from the stationary law. The model needs `maturities` and `dt`.

        Args:
            params: One set, as a dict or Series.
            nobs: The rows of each panel.
            paths: How many panels.
            seed: None takes a fresh one.

        Returns:
            A list of (nobs, maturities) tables, in the model's `units`.

        Example:
            >>> params = {"theta": 0.05, "kappa": 0.3, "sigma": 0.015, "lambda": 0.2, "noise": 0.001}
            >>> tv.Vasicek(maturities=[1, 10], dt=1 / 12).simulate(params, 120, seed=0)[0].shape
            (120, 2)
        """
        check_count("nobs", nobs, 1, MOST_CELLS)
        p = self.named(one_parameter_set(self._dynamics, params))
        curves = simulate_curves(self._dynamics, p, None, nobs, paths, numpy_generator(seed))
        return [pd.DataFrame(panel, columns=pd.Index(self._grid.tau, name="maturity")) for panel in curves]

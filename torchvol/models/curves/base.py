"""What the term-structure models share, and how they are searched."""

import itertools
import math
import numbers
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal

import pandas as pd
import torch
from torch import Tensor

from torchvol.base.model import Model
from torchvol.choices import Backend
from torchvol.core import Dynamics, Nested, Remark, SearchPlan, Values, nesting
from torchvol.data import Needs
from torchvol.data.maturities import check_maturities
from torchvol.errors import check_choice, check_count
from torchvol.fitting.binding import one_parameter_set
from torchvol.forecasting.paths import MOST_CELLS
from torchvol.models.curves.factors import Factors, Grid
from torchvol.models.curves.fit import YieldFit
from torchvol.models.curves.recursion import YieldRecursion, noise_space, numpy_generator, simulate_curves

_MOST_FACTORS = 5

_STRANDED = 1e-3
_UNIDENTIFIED = "There are too few maturities to tell lambda from theta, so lambda was held at 0"
_MERGED = (
    "Two factors have merged, with equal speeds (and in Vasicek a correlation of -1). The fitted curves "
    "hold, but those factors and their parameters mean little; try one factor fewer"
)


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


def curve_plan(
    curves: YieldRecursion,
    count: int,
    nested: Sequence[Nested],
    kinds_of_factor: Sequence[Mapping[str, float]] = (),
    limit: str = "",
) -> SearchPlan:
    """Where there are many optima, each factor of a winner is in turn replaced by each of `kinds_of_factor`.

    `limit` names the model that this one tends to as two factors merge.
    """
    space = curves.space
    factors = curves.factors

    def starts(count: int) -> Values:
        seeds = iter(range(100))

        def between(low: float, high: float) -> Tensor:
            generator = torch.Generator().manual_seed(next(seeds))
            shares = torch.rand(count, factors.count, generator=generator, dtype=torch.float64, device="cpu")
            return low + (high - low) * shares.index_fill(0, shares.new_zeros(1, dtype=torch.long), 0.5)

        # Each factor starts in its own band of speeds, from a half-life of decades to one of weeks.
        slowest = math.log(0.02)
        fastest = math.log(min(0.6 * 4 ** (factors.count - 1), 20))
        band = torch.arange(factors.count, device="cpu") + between(0, 1)
        groups = factors.starts((slowest + (fastest - slowest) * band / factors.count).exp(), between)
        return space.with_groups(Values({n: x.expand(count) for n, x in space.declared_starts(1).items()}), **groups)

    def variations(point: Tensor) -> Tensor:
        # The curve says little of the speeds, so a search can strand them near 0.
        is_speed = point.new_tensor([parameter.group == "kappa" for parameter in space.parameters]) > 0
        varied = [torch.where(is_speed & (point < math.log(_STRANDED)), math.log(0.1), point)]
        for factor, kind in itertools.product(range(factors.count) if factors.count > 1 else (), kinds_of_factor):
            varied.append(point.clone())
            for group, value in kind.items():
                column = space.names.index(space.members(group)[factor])
                varied[-1][:, column] = space.parameters[column].warped(point.new_tensor(value))
        return torch.stack(varied, 1)

    def is_unidentified(p: Values, summary: Values) -> Tensor:
        return space.unidentified["lambda"](p, summary) & (space.grouped(p)["lambda"] == 0).all(-1)

    def is_merged(p: Values, summary: Values) -> Tensor:
        return factors.have_merged(space.grouped(p)).tril(-1).flatten(1).any(-1)

    remarks = []
    if space.members("lambda"):
        remarks.append(Remark(_UNIDENTIFIED, is_unidentified))
        if factors.count > 1:
            text = f"{_MERGED}, or {limit}, which is the model that they tend to" if limit else _MERGED
            remarks.append(Remark(text, is_merged, is_edge=True))
    ruggedness = 30 if kinds_of_factor else 1
    return SearchPlan(
        count,
        starts,
        nested,
        variations=variations,
        iterations=2000,
        ruggedness=ruggedness,
        remarks=remarks,
        allows_float32=False,
    )

"""A GARCH variance times the level effect."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchvol.errors import check_choice
from torchvol.models.contract import Dynamics, Fence, Sample
from torchvol.models.egarch import EGARCH
from torchvol.models.garch import GARCH, GJR, average_garch
from torchvol.models.invertibility import Invertibility
from torchvol.models.level import LevelDynamics
from torchvol.models.mean import mean_square
from torchvol.models.parameters import Parameter, Values
from torchvol.models.volatility import VolatilityDynamics


@dataclass(frozen=True, repr=False)
class LevelGARCH(LevelDynamics, VolatilityDynamics):
    """Δr_t has the mean a0 + a1 r_(t-1) and the variance h_t L_t.

    Under "garch" and "gjr", h is driven by the unscaled e², with no bound on alpha + beta. Under
    "egarch" it is driven by z = e / √(h L), and `invertible` is as in `EGARCH`.
    """

    least_alpha = EGARCH.least_alpha

    variance: str = "garch"
    _: KW_ONLY
    invertible: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variance", self.variance, ("garch", "gjr", "egarch"))
        check_choice("invertible", self.invertible, (True, False))
        if not self.invertible and self.variance != "egarch":
            raise ValueError(f"invertible=False is an option of variance='egarch', not of {self.variance!r}")

    @functools.cached_property
    def _plain(self) -> VolatilityDynamics:
        """The same recursion with no level effect."""
        if self.variance == "egarch":
            return EGARCH().evolve(least_alpha=self.least_alpha)
        return {"garch": GARCH, "gjr": GJR}[self.variance](stationary=False)

    @property
    def simple_setup(self) -> bool:  # type: ignore[override]
        return self.power is not None

    def variance_parameters(self) -> list[Parameter]:
        unit_free = [dataclasses.replace(p, power=0) for p in self._plain.variance_parameters()]
        return [*unit_free, *self.power_parameter()]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        return self._plain.recursion(e, h, p)

    def slope(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        return self._plain.slope(e, h, p)

    @property
    def fence(self) -> Fence | None:
        return Invertibility(self.slopes) if self.invertible and self.can_collapse else None

    @property
    def can_collapse(self) -> bool:
        return self.variance == "egarch"

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        return self._plain.presample(s2, p)

    def to_variance(self, h: Tensor, p: Values) -> Tensor:
        return self._plain.to_variance(h, p)

    def conditional_variance(self, h: Tensor, state: Values, c: Values) -> Tensor:
        return self.to_variance(h, c) * self.level_factor(state.past, c)

    def driving_shock(self, e: Tensor, state: Values, c: Values) -> Tensor:
        return e * self.level_factor(state.past, c).rsqrt() if self.variance == "egarch" else e

    def first_terms(self, s2: Tensor, c: Values, summary: Values, sample: Sample | None) -> Tensor:
        """Before the first observation, h is the mean of e² / L."""
        if self.startup == "backcast":
            h = s2 / self.level_factor(summary.past, c)
        else:
            products = (
                summary.scaled_products
                if sample is None or self.simple_setup
                else self._scaled_products(summary, c, sample)
            )
            h = mean_square(products, c.coefficients[:, 0])[:, None]
        return self.presample(h, c) if self.variance == "egarch" else average_garch(s2, h, c)

    def summarize(self, sample: Sample) -> Values:
        summary = super().summarize(sample)
        if self.simple_setup:
            summary["scaled_products"] = self._scaled_products(summary, Values(), sample)
        return summary

    def _scaled_products(self, summary: Values, c: Values, sample: Sample) -> Tensor:
        scored, power = (
            sample.over(sample.windows.skip(self.lags)),
            Values({name: c[name] for name in c.keys() & {"power"}}),
        )
        _, sums = scored.scan(self._scaled_product, summary.past, power, key=(self.key, "products"), total=True)
        return sums / scored.windows.length.clamp(min=1)[:, None, None]

    def _scaled_product(self, past: Tensor, row: Values, c: Values) -> tuple[Tensor, Tensor]:
        following, products = self.regression.products(past, row, None)
        return following, products / self.level_factor(past, c)[:, :, None]

    def couple(self, shares: Values) -> Values:
        return self._plain.couple(shares)

    def decouple(self, values: Values) -> Values:
        return self._plain.decouple(values)

    def h_unit(self, values: Values, summary: Values) -> Tensor:
        return self._plain.h_unit(values, Values(scale=summary.scale / self.typical_factor(values, summary).sqrt()))

    def scales(self, values: Values, summary: Values) -> Values:
        units = Values(super().scales(values, summary), omega=self.h_unit(values, summary))
        if self.variance != "egarch":
            units.update(dict.fromkeys(values.keys() & {"alpha", "gamma"}, 1 / self.typical_factor(values, summary)))
        return units

    def origins(self, values: Values, summary: Values) -> Values:
        origins = super().origins(values, summary)
        if self.variance == "egarch":
            origins["omega"] = (1 - values.beta) * (summary.scale**2 / self.typical_factor(values, summary)).log()
        return origins

    def narrowed(self) -> "LevelGARCH | None":
        return self.evolve(least_alpha=0.0) if self.fence and self.least_alpha < 0 else None

    def nested(self) -> Sequence[Dynamics]:
        symmetric = [self.evolve(variance="garch")] if self.variance == "gjr" else []
        return [*symmetric, *[self.evolve(power=0.5)] * (self.power is None)]

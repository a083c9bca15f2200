"""A variance equation times the level effect."""

from dataclasses import dataclass

from torch import Tensor

from torchvol.core import Sample, Values, mean_square
from torchvol.models.garch.garch import average_garch
from torchvol.models.garch.recursion import GARCHRecursion


@dataclass(frozen=True)
class LevelGARCHRecursion(GARCHRecursion):
    """With `scales_shocks` the equation is driven by e / √L, and otherwise by e."""

    scales_shocks: bool

    @property
    def has_simple_setup(self) -> bool:
        return "power" not in self.space.names

    def driving_shock(self, e: Tensor, state: Values, row: Values, c: Values) -> Tensor:
        return e * self.level.factor(state.past, c).rsqrt() if self.scales_shocks else e

    def first_terms(self, s2: Tensor, c: Values, summary: Values, sample: Sample | None) -> Tensor:
        """Before the first observation, h is the mean of e² / L."""
        if self.startup == "backcast":
            h = s2 / self.level.factor(summary.past, c)
        elif sample is None or self.has_simple_setup:
            h = mean_square(summary.scaled_products, c.coefficients[:, 0])[:, None]
        else:
            h = mean_square(self._scaled_products(summary, Values(power=c.power), sample), c.coefficients[:, 0])[
                :, None
            ]
        return self.equation.presample(h, c) if self.scales_shocks else average_garch(s2, h, c)

    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        """At the window's mean rate."""
        if self.scales_shocks:
            return p.beta, None
        return (p.alpha + p.get("gamma", 0.0) * 0.5) * self.level.typical(p, summary) + p.beta, None

    def summarize(self, sample: Sample) -> Values:
        summary = super().summarize(sample)
        if self.has_simple_setup:
            summary["scaled_products"] = self._scaled_products(summary, Values(), sample)
        return summary

    def _scaled_products(self, summary: Values, power: Values, sample: Sample) -> Tensor:
        effective = sample.over(sample.windows.skip(self.lags))
        _, sums = effective.scan(self._scaled_product, summary.past, power, key=(self.key, "products"), total=True)
        return sums / effective.windows.length.clamp(min=1)[:, None, None]

    def _scaled_product(self, past: Tensor, row: Values, c: Values) -> tuple[Tensor, Tensor]:
        following, products = self.regression.products(past, row, None)
        return following, products / self.level.factor(past, c)[:, :, None]

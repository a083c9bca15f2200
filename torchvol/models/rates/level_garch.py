"""A GARCH variance times the level effect."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import Dynamics, Nested, Rule, Sample, Values, mean_square, nesting
from torchvol.errors import check_choice
from torchvol.models.garch.base import VolatilityModel, around_variance
from torchvol.models.garch.egarch import EGARCH
from torchvol.models.garch.garch import GARCH, GJR, average_garch
from torchvol.models.garch.recursion import GARCHRecursion
from torchvol.models.rates.base import RateModel


@register({f"level-{variance}": {"variance": variance} for variance in ("garch", "gjr", "egarch")})
@dataclass(frozen=True, repr=False)
class LevelGARCH(RateModel):
    """A short rate r whose variance is a GARCH term h times the level effect L.

    Δr_t has the mean a0 + a1 r_(t-1) and the variance h_t L_t.

    Example:
        >>> rates = tv.datasets.load("rates")
        >>> tv.LevelGARCH().fit(rates).params.round(2)
                a0   a1  omega  alpha  beta
        rate  0.04 -0.0    0.0   0.06  0.77

    References:
        Brenner, Harjes and Kroner (1996), Another look at models of the short-term interest rate. Journal of Financial
        and Quantitative Analysis.

    Args:
        variance: The equation of h. Under "garch" and "gjr" it is driven by the unscaled e², with no bound on
            alpha + beta. Under "egarch" it is driven by z = e / √(h L).
        invertible: As in `EGARCH`.
    """

    _special_cases = ("CKLS",)
    _nesting: ClassVar = {"variance": nesting.widens(("garch", "gjr"))}
    _regressors = ("x", "variance_x")

    variance: Literal["garch", "gjr", "egarch"] = "garch"
    _: KW_ONLY
    invertible: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variance", self.variance, ("garch", "gjr", "egarch"))
        check_choice("invertible", self.invertible, (True, False))
        if self.startup == "unconditional":
            raise ValueError(f"startup='unconditional' needs a stationary variance; {type(self).__name__} has none")
        if not self.invertible and self.variance != "egarch":
            raise ValueError(f"invertible=False is an option of variance='egarch', not of {self.variance!r}")

    def _assemble(self) -> Dynamics:
        is_log = self.variance == "egarch"
        level = self._level
        linear = {"garch": GARCH, "gjr": GJR}.get(self.variance)
        plain: VolatilityModel = linear(stationary=False) if linear else EGARCH(invertible=self.invertible)

        def over_level(rule: Rule) -> Rule:
            """A rule of the plain model, for the residuals divided by √L."""
            return lambda p, summary: rule(p, Values(scale=summary.scale / level.typical(p, summary).sqrt()))

        def per_level(p: Values, summary: Values) -> Tensor:
            return 1 / level.typical(p, summary)

        variance = plain._variance_space()
        h_unit = over_level(plain._h_unit)
        units = {"omega": h_unit} | ({} if is_log else {"alpha": per_level, "gamma": per_level})
        origins = {name: over_level(rule) for name, rule in variance.origins.items()}
        space = around_variance(self, replace(variance, units=units, origins=origins) + level.space, h_unit)
        equation = replace(plain._equation(), expected=None)
        recursion = self._series_recursion(
            LevelGARCHRecursion,
            space,
            equation=equation,
            has_regressors=bool(self._variance_x_names),
            scales_shocks=is_log,
        )
        nested = []
        if self.variance == "gjr":
            nested.append(Nested(self._with(variance="garch")))
        nested += self._square_root_case()
        return Dynamics(self, recursion, replace(plain._plan(recursion), nested=nested), recursion, plain._guard)

    @property
    def _persists_by_alpha_and_beta(self) -> bool:
        return self.variance == "garch"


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

    def stationary_terms(self, c: Values) -> Tensor:
        """Only the log-variance equation has a level that does not hang on the rate's."""
        if not self.scales_shocks:
            return super().stationary_terms(c)
        return torch.where(c.beta < 1, c.omega / (1 - c.beta), torch.nan)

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

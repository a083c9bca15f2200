"""Gray's generalized regime-switching model of the short rate, and CKLS as its simplest case."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchvol.errors import check_choice
from torchvol.models import chain
from torchvol.models.contract import Dynamics, Sample
from torchvol.models.level import LevelDynamics
from torchvol.models.parameters import VARIANCE_FLOOR, Parameter, Values
from torchvol.models.regime_prior import RegimePrior
from torchvol.models.switching import SwitchingDynamics


@dataclass(frozen=True, kw_only=True, repr=False)
class SwitchingRates(LevelDynamics, SwitchingDynamics):
    """Gray's recursion with the intercept sigma_k² L_t, and transitions that may depend on the rate."""

    intercept = False
    transitions = "constant"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("level", self.level, (True, False))
        check_choice("intercept", self.intercept, (True, False))
        check_choice("transitions", self.transitions, ("constant", "level"))
        if self.transitions == "level" and self.regimes != 2:
            raise ValueError(f"transitions='level' needs two regimes, not {self.regimes}")

    def intercept_parameters(self) -> list[Parameter]:
        sigma = Parameter("sigma", 1.0, math.sqrt(VARIANCE_FLOOR), warp=2)
        return [*super().intercept_parameters() * (self.intercept or not self.level), *[sigma] * self.level]

    def shared_parameters(self) -> list[Parameter]:
        if self.transitions == "constant":
            return [*super().shared_parameters(), *self.power_parameter()]
        return [*Parameter("c", 1.0).by_index(2), *Parameter("d", 0.0).by_index(2), *self.power_parameter()]

    def omega(self, past: Tensor, c: Values) -> Tensor:
        return c.get("omega", 0.0) + c.sigma**2 * self.level_factor(past, c) if self.level else c.omega

    def transition(self, past: Tensor, c: Values) -> Tensor:
        if self.transitions == "constant":
            return c.transition
        leave = chain.normal_cdf(-(c.c + c.d * past[:, :1]))
        return chain.transition_matrix(Values(p_12=leave[:, 0], p_21=leave[:, 1]), 2, past[:, 0])

    def typical_coefficients(self, c: Values) -> Tensor:
        if self.transitions == "level":
            c = Values(c, transition=self.transition(torch.zeros_like(c.c), c))
        return super().typical_coefficients(c)

    def expected_shocks(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        return None if self.level else super().expected_shocks(state, c, future)

    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        if self.transitions == "constant" or future.windows.steps == 1:
            return super().project(state, c, future, simulate)
        averages = simulate()
        return Values(averages, variance=averages.square - averages.mean**2)

    @property
    def prior(self) -> RegimePrior:
        """A rate's regimes differ far more than a return's, and its variance reacts more sharply."""
        return RegimePrior(0.3, (0.05 if self.garch else 0.5, 2.0), 0.15, (0.9, 0.15))

    def scales(self, values: Values, summary: Values) -> Values:
        units = {"sigma": summary.scale / self.typical_factor(values, summary).sqrt(), "d": 1 / summary.rate_spread}
        return Values(
            super().scales(values, summary) | {p.name: units[p.group] for p in self.parameters if p.group in units}
        )

    def nested(self) -> Sequence[Dynamics]:
        if self.transitions == "level":
            simpler = [model for model in super().nested() if getattr(model, "regimes", 2) == 2]
            return [self.evolve(transitions="constant"), *simpler]
        restrictions: list[tuple[bool, dict[str, object]]] = [
            (self.level and self.intercept, {"intercept": False}),
            (self.level and self.intercept, {"intercept": False, "level": False}),
            (self.level and self.power is None, {"power": 0.5}),
        ]
        return [*super().nested(), *(self.evolve(**change) for applies, change in restrictions if applies)]

    def embed(self, simpler: Dynamics, p: Values, summary: Values) -> Values:
        embedded = super().embed(simpler, p, summary)
        if "c_1" in embedded and "c_1" not in p:
            embedded.update(c_1=-torch.special.ndtri(p.p_12), c_2=-torch.special.ndtri(p.p_21))
        return embedded


@dataclass(frozen=True, repr=False)
class GRS(SwitchingRates):
    """In regime k, Δr_t has the mean a0_k + a1_k r_(t-1) and the variance sigma_k² L_t + alpha_k e² + beta_k h.

    e and h are the last residual and variance of the whole mixture. `level=False` puts `omega_k` in
    place of the level term, `intercept=True` keeps both, and `garch=False` drops alpha and beta. With
    `transitions="level"`, the chance of staying in regime k is Φ(c_k + d_k r_(t-1)).
    """

    regimes: int = 2
    garch: bool = True
    level: bool = True
    transitions: str = "constant"
    _: KW_ONLY
    intercept: bool = False
    regularize: bool = False


@dataclass(frozen=True, kw_only=True, repr=False)
class CKLS(SwitchingRates):
    """Δr_t has the mean a0 + a1 r_(t-1) and the variance sigma² r_(t-1)^(2 power). By default `power` is estimated."""

    regimes = 1

    power: float | None = None

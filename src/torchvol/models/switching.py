"""Markov-switching means and variances: one recursion for the Gray, Klaassen and Haas kinds."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor

from torchvol.engine.linalg import dot
from torchvol.errors import check_choice, check_count
from torchvol.models import chain
from torchvol.models.contract import Dynamics, Remark, Sample
from torchvol.models.garch import (
    asymmetric_pairs,
    asymmetry,
    average_garch,
    describe_garch_bound,
    from_sides,
    garch,
    to_sides,
)
from torchvol.models.parameters import VARIANCE_FLOOR, Parameter, Values, break_stick, grouped, mend_stick
from torchvol.models.regime_prior import RegimePrior
from torchvol.models.regime_starts import regime_starts
from torchvol.models.univariate import UnivariateDynamics, mixture

KINDS = ("gray", "klaassen", "haas")
_TRY_THE_PRIOR = "Such fits tend to forecast badly; try regularize=True"


@dataclass(frozen=True, kw_only=True, repr=False)
class SwitchingDynamics(UnivariateDynamics):
    """In regime k, y_t has the mean μ_k and the variance h_k. The regime is a hidden Markov chain.

    The state holds the predicted probabilities `weights` and, with `garch`, each regime's `h`.

    Options:
        common_mean: Give all regimes the same mean coefficients.
        separate_nu: Give each regime its own `nu` (and `skew`).
        order: Number the regimes by rising average "variance" or "mean".
        regularize: Maximize the likelihood times a weak prior that favours lasting regimes.
    """

    common_mean: bool = False
    separate_nu: bool = False
    order: str = "variance"

    # Each model turns some of these into options.
    regimes = 2
    garch = False
    kind = "gray"
    asymmetric = False
    common_variance = False
    regularize = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("regimes", self.regimes, 1, chain.MOST_REGIMES)
        check_choice("kind", self.kind, KINDS)
        check_choice("order", self.order, ("variance", "mean"))
        for name in ("common_mean", "separate_nu", "garch", "asymmetric", "common_variance", "regularize"):
            check_choice(name, getattr(self, name), (True, False))

    def declare(self) -> list[Parameter]:
        def each(parameters: Sequence[Parameter], switches: bool) -> list[Parameter]:
            return [member for p in parameters for member in p.by_index(self.regimes if switches else 1)]

        most = 1 - 1e-6 if self.startup == "unconditional" else math.inf
        dynamics = [
            Parameter("alpha", 0.0, 0.0, most),
            *[asymmetry(most)] * self.asymmetric,
            Parameter("beta", 0.0, 0.0, most),
        ]
        return [
            *each(self.regression.parameters, not self.common_mean),
            *each([*self.intercept_parameters(), *dynamics * self.garch], not self.common_variance),
            *self.shared_parameters(),
            *each(self.density.parameters, self.separate_nu),
        ]

    def intercept_parameters(self) -> list[Parameter]:
        return [Parameter("omega", 1.0, VARIANCE_FLOOR, power=2)]

    def shared_parameters(self) -> list[Parameter]:
        return chain.transition_parameters(self.regimes)

    def omega(self, past: Tensor, c: Values) -> Tensor:
        """(B, regimes): the variance intercept for the row after `past`."""
        return c.omega

    def transition(self, past: Tensor, c: Values) -> Tensor:
        """(B, from, to), into the row after `past`."""
        return c.transition

    # The recursion.

    def predict(self, state: Values, row: Values, c: Values) -> Values:
        variances = state.h if self.garch else self.omega(state.past, c).expand_as(state.weights)
        return mixture(state.weights, self.regime_means(state, row, c), variances)

    def update(self, state: Values, prediction: Values, row: Values, c: Values) -> tuple[Values, Values]:
        y, past = self.observed(state, row), self.regression.shifted(state.past, row.y)
        following = Values(past=past)
        log_densities = self.density.log_density(y - prediction.means, prediction.variances, c)
        if self.startup == "unconditional":
            log_densities, following["counted"] = log_densities * state.counted, torch.ones_like(y)
        loglik, filtered = chain.bayes(state.weights, log_densities)
        transition = self.transition(past, c)
        following["weights"] = chain.advance(filtered, transition)
        if self.garch:
            m, v = self._recombined(prediction, filtered, transition, following.weights)
            following["h"] = garch(y - m, v, Values(c, omega=self.omega(past, c)))
        regimes = {"filtered": filtered, "transition": transition, "log_densities": log_densities}
        return following, Values(regimes, loglik=loglik, residual=y[:, 0] - prediction.mean)

    def _recombined(
        self, today: Values, filtered: Tensor, transition: Tensor, tomorrow: Tensor
    ) -> tuple[Tensor, Tensor]:
        """m_k = Σ_j w_jk μ_j and v_k = Σ_j w_jk (h_j + (μ_j - m_k)²). The kinds differ only in w."""
        if self.kind == "haas" or self.regimes == 1:
            return today.means, today.variances
        w = today.weights[:, :, None] if self.kind == "gray" else chain.came_from(filtered, transition, tomorrow)
        return chain.merged(w, today.means, today.variances)

    # Where it starts, and what lies ahead.

    def constants(self, p: Values) -> Values:
        like = next(iter(p.values()))
        c = grouped(self.parameters, p)
        c["coefficients"] = self.regression.coefficients(c, like)
        if c.pop("moves", None) is not None or self.regimes == 1:
            c["transition"] = chain.transition_matrix(p, self.regimes, like)
        return Values(c | self.density.constants(c))

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        c = self.constants(p)
        state = Values(past=summary.past, weights=chain.stationary(self.transition(summary.past, c)))
        terms = Values(c, omega=self.omega(summary.past, c))
        if self.startup == "unconditional":
            state["counted"] = torch.zeros_like(summary.scale)[:, None]
        if self.garch and self.startup == "unconditional":
            persistence = self._persistence(c)
            state["h"] = torch.where(persistence < 1, terms.omega / (1 - persistence), torch.nan)
        elif self.garch:
            s2 = self.presample_variance((state.weights[:, :, None] * c.coefficients).sum(1), summary)
            state["h"] = average_garch(s2, s2, terms)
        return state, c

    def _persistence(self, c: Values) -> Tensor:
        return c.alpha + c.beta + (c.gamma * self.density.downside_share(c) if self.asymmetric else 0.0)

    def at_rest(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        c = self.constants(p)
        past = self.resting_past(self.typical_coefficients(c), initial)
        state = Values(past=past, weights=chain.stationary(self.transition(past, c)))
        if self.startup == "unconditional":
            state["counted"] = torch.ones_like(state.weights[:, :1])
        if self.garch:
            omega, reversion = self.omega(past, c), (1 - dot(state.weights, self._persistence(c))).clamp(min=0.01)
            s2 = (dot(state.weights, omega) / reversion)[:, None]
            state["h"] = average_garch(s2, s2, Values(c, omega=omega))
        return state, c

    def typical_coefficients(self, c: Values) -> Tensor:
        """(B, terms): the mean's coefficients averaged over the regimes."""
        return (chain.stationary(c.transition)[:, :, None] * c.coefficients).sum(1)

    def regime_law(self, state: Values, c: Values) -> tuple[Tensor, Tensor]:
        return state.weights, c.transition

    def expected_shocks(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        return None if self.garch else future.scan(_drift, state.weights, c.transition, key=_drift)[1] * c.omega

    # The search.

    @property
    def default_starts(self) -> int:
        if self.regimes == 1:
            return 8 if self.garch else 2
        return (72 if self.garch and not self.regularize else 16) * (self.regimes - 1)

    def starts(self, count: int) -> Values:
        stationary = self.startup == "unconditional"
        return regime_starts(self.parameters, self.regimes, count, stationary=stationary, lasting=self.regularize)

    @property
    def prior(self) -> RegimePrior:
        prior = RegimePrior() if self.garch else RegimePrior(intercept=(1.0, 1.5))
        return replace(prior, mean_gap=2.0) if self.common_variance else prior

    def _at_typical_row(self, p: Values, summary: Values) -> Values:
        c, past = self.constants(p), summary.get("mean_rate", summary.scale)[:, None]
        return Values(c, omega=self.omega(past, c), transition=self.transition(past, c))

    def log_prior(self, p: Values, summary: Values) -> Tensor | None:
        if not self.regularize:
            return None
        least_nu = self.density.parameters[0].accepted[0] if self.density.parameters else 0.0
        return self.prior.log_density(self._at_typical_row(p, summary), summary, least_nu)

    @property
    def remedy(self) -> str:
        return "" if self.regularize or self.regimes == 1 else _TRY_THE_PRIOR

    @property
    def remarks(self) -> Sequence[Remark]:
        def is_fleeting(p: Values, summary: Values) -> Tensor:
            return (self._at_typical_row(p, summary).transition.diagonal(dim1=1, dim2=2) < 0.5).any(-1)

        text = f"A regime lasts under two rows on average, so it fits outliers and not a state. {_TRY_THE_PRIOR}"
        return [Remark(text, is_fleeting)] if self.remedy else []

    def describe_bound(self, name: str, *, is_upper: bool) -> str:
        return describe_garch_bound(name, is_upper=is_upper) or super().describe_bound(name, is_upper=is_upper)

    def _persistent_terms(self) -> list[list[str]]:
        """For each regime, the terms whose sum must stay below 1."""
        groups = [[p.name for p in self.parameters if p.group == group] for group in ("alpha", "gamma", "beta")]
        return [list(names) for names in zip(*filter(None, groups), strict=True) if self.startup == "unconditional"]

    def couple(self, shares: Values) -> Values:
        for names in self._persistent_terms():
            shares = break_stick(shares, names)
        shares = from_sides(shares, asymmetric_pairs(self.parameters))
        return chain.couple_moves(shares, self.regimes) if "p_12" in shares else shares

    def decouple(self, values: Values) -> Values:
        values = to_sides(values, asymmetric_pairs(self.parameters))
        for names in self._persistent_terms():
            values = mend_stick(values, names)
        return chain.decouple_moves(values, self.regimes) if "p_12" in values else values

    def nested(self) -> Sequence[Dynamics]:
        several = self.regimes > 1
        restrictions: list[tuple[bool, dict[str, object]]] = [
            (several, {"regimes": self.regimes - 1}),
            (self.asymmetric, {"asymmetric": False}),
            (self.garch and not self.asymmetric and not self.regularize, {"garch": False}),
            (several and self.separate_nu and self.dist != "normal", {"separate_nu": False}),
            (self.dist == "skewt", {"dist": "t"}),
            (self.dist == "ged", {"dist": "normal"}),
        ]
        return [self.evolve(**change) for applies, change in restrictions if applies]

    def embed(self, simpler: Dynamics, p: Values, summary: Values) -> Values:
        embedded = chain.with_more_regimes(simpler.parameters, self.parameters, p)
        if self.dist == "ged" and getattr(simpler, "dist", None) == "normal":
            embedded.update({q.name: torch.full_like(summary.scale, 2.0) for q in self.parameters if q.group == "nu"})
        return embedded

    def in_standard_order(self, p: Values, summary: Values, sample: Sample) -> Values:
        if self.regimes == 1:
            return p
        scored = sample.over(sample.windows.skip(self.lags))
        state, c = self.prepare(p, summary, sample)
        _, totals = scored.scan(self._regime_moments, state, c, key=(self.key, "moments"), total=True)
        by_mean = self.order == "mean" or self.common_variance
        order = (totals.means if by_mean else totals.variances).argsort(dim=-1, stable=True)
        return chain.renumbered(self.parameters, p, order)

    def _regime_moments(self, state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        state, seen = self.filter(state, row, c)
        return state, Values(means=seen.means, variances=seen.variances)


def _drift(weights: Tensor, row: Values, transition: Tensor) -> tuple[Tensor, Tensor]:
    return chain.advance(weights, transition), weights


@dataclass(frozen=True, repr=False)
class MarkovSwitching(SwitchingDynamics):
    """In regime k, y_t has the mean `mu_k` and the variance `omega_k`; `p_ij` = Pr(S_t = j | S_(t-1) = i).

    With `common_variance`, only the mean switches, and regimes are ordered by it.
    """

    regimes: int = 2
    _: KW_ONLY
    common_variance: bool = False
    regularize: bool = False


@dataclass(frozen=True, repr=False)
class MSGARCH(SwitchingDynamics):
    """h_(k,t+1) = omega_k + (alpha_k + gamma_k 1[y_t < m_k]) (y_t - m_k)² + beta_k v_k.

    m_k and v_k are today's mean and variance, mixed over regimes with the predicted probabilities
    ("gray"), with those given tomorrow's regime k ("klaassen"), or regime k's own ("haas").
    alpha + beta may exceed 1 within a regime, except with `startup="unconditional"`.
    """

    garch = True

    kind: str = "klaassen"
    regimes: int = 2
    asymmetric: bool = False
    _: KW_ONLY
    regularize: bool = False

"""Markov-switching means and variances: one recursion for constant variances and for every kind of GARCH."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchvol.core import Sample, SeriesRecursion, Values, mixture
from torchvol.engine.linalg import dot, in_batches
from torchvol.models.garch.garch import average_garch
from torchvol.models.regimes import chain
from torchvol.models.regimes.chain import Chain


class RegimeGARCH(Protocol):
    """The GARCH equations of the regimes. `msgarch.py` has the three kinds."""

    def step(self, today: Values, transition: Tensor, tomorrow: Tensor, c: Values) -> Tensor:
        """(B, regimes): each regime's next variance."""

    def persistence(self, own: Tensor, c: Values) -> Tensor:
        """(B,) that of the whole model, given each regime's `own`, (B, regimes)."""


@dataclass(frozen=True)
class SwitchingRecursion(SeriesRecursion):
    """In regime k, y_t has the mean μ_k and the variance h_k. The regime is a hidden Markov chain.

    The state holds the predicted probabilities `weights`. With `garch` it also holds
    each regime's `h`. Regimes are numbered by their average `order_by`: "means" or "variances".
    """

    chain: Chain
    garch: RegimeGARCH | None
    order_by: str

    def omega(self, past: Tensor, c: Values) -> Tensor:
        """(B, regimes): the variance intercept for the row after `past`, omega + sigma² L."""
        return c.get("omega", 0.0) + c.sigma**2 * self.level.factor(past, c) if "sigma" in c else c.omega

    def predict(self, state: Values, row: Values, c: Values) -> Values:
        variances = state.h if self.garch else self.omega(state.past, c).expand_as(state.weights)
        return mixture(state.weights, self.regime_means(state, row, c), variances)

    def update(self, state: Values, prediction: Values, row: Values, c: Values, ahead: Values) -> tuple[Values, Values]:
        filtered_row, learnt = self.filter_step(state, prediction, row, c)
        transition = self.chain.transition(filtered_row.past, ahead)
        return self.predict_step(filtered_row, transition, ahead), Values(learnt, transition=transition)

    def filter_step(self, state: Values, prediction: Values, row: Values, c: Values) -> tuple[Values, Values]:
        """Hamilton's filtering step. It gives the row's prediction with `y` and `filtered`, and what was learnt."""
        y = self.observed(state, row)
        filtered_row = Values(prediction, y=y, past=self.regression.shifted(state.past, row.y))
        # A root costs a third of a logarithm, and the optimizer's kernel has no use for `log_densities`.
        heights = prediction.variances.rsqrt()
        shapes = self.density.log_density((y - prediction.means) * heights, torch.ones_like(heights), c)
        if self.startup == "unconditional":
            heights = torch.where(state.counted > 0, heights, 1.0)
            shapes = shapes * state.counted
            filtered_row["counted"] = torch.ones_like(y)
        loglik, filtered_row["filtered"] = chain.bayes(prediction.weights, shapes, heights)
        regimes = {"filtered": filtered_row.filtered, "log_densities": shapes + heights.log()}
        return filtered_row, Values(regimes, loglik=loglik, residual=y[:, 0] - prediction.mean)

    def predict_step(self, filtered_row: Values, transition: Tensor, c: Values) -> Values:
        """Hamilton's prediction step: the state of the row that this transition leads to."""
        state = Values({name: filtered_row[name] for name in ("past", "counted") if name in filtered_row})
        state["weights"] = chain.advance(filtered_row.filtered, transition)
        if self.garch:
            terms = Values(c, omega=self.omega(filtered_row.past, c))
            state["h"] = self.garch.step(filtered_row, transition, state.weights, terms)
        return state

    def constants(self, p: Values) -> Values:
        like = next(iter(p.values()))
        c = self.space.grouped(p)
        c["coefficients"] = self.regression.coefficients(c, like)
        c.pop("moves", None)
        return Values(c | self.chain.constants(p, like) | self.density.constants(c))

    def at_typical_row(self, p: Values, summary: Values) -> Values:
        return self.typical(self.constants(p), summary)

    def typical(self, c: Values, summary: Values) -> Values:
        """The constants, with `omega` and `transition` as they are at the window's mean rate."""
        past = summary.get("mean_rate", summary.scale)[:, None]
        return Values(c, omega=self.omega(past, c), transition=self.chain.transition(past, c))

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        c = self.constants(p)
        return self.initial_state(c, summary), c

    def initial_state(self, c: Values, summary: Values) -> Values:
        state = Values(past=summary.past, weights=chain.stationary(self.chain.transition(summary.past, c)))
        terms = Values(c, omega=self.omega(summary.past, c))
        if self.startup == "unconditional":
            state["counted"] = torch.zeros_like(summary.scale)[:, None]
        if self.garch and self.startup == "unconditional":
            persistence = self._own_persistence(c)
            state["h"] = torch.where(persistence < 1, terms.omega / (1 - persistence), torch.nan)
        elif self.garch:
            s2 = self.presample_variance((state.weights[:, :, None] * c.coefficients).sum(1), summary)
            state["h"] = average_garch(s2, s2, terms)
        return state

    def _own_persistence(self, c: Values) -> Tensor:
        return c.alpha + c.beta + (c.gamma * self.density.downside_share(c) if "gamma" in c else 0.0)

    def simulation_start(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        c = self.constants(p)
        return self.stationary_state(c, initial), c

    def stationary_state(self, c: Values, initial: Tensor | None) -> Values:
        shares = chain.stationary(self.chain.transition(c.coefficients.new_zeros(len(c.coefficients), 1), c))
        past = self.initial_past((shares[:, :, None] * c.coefficients).sum(1), initial)
        state = Values(past=past, weights=chain.stationary(self.chain.transition(past, c)))
        if self.startup == "unconditional":
            state["counted"] = torch.ones_like(state.weights[:, :1])
        if self.garch:
            omega = self.omega(past, c)
            reversion = (1 - dot(state.weights, self._own_persistence(c))).clamp(min=0.01)
            s2 = (dot(state.weights, omega) / reversion)[:, None]
            state["h"] = average_garch(s2, s2, Values(c, omega=omega))
        return state

    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        """Without GARCH terms, the persistence is the chain's own memory."""
        c = self.at_typical_row(p, summary)
        if self.garch is not None:
            return self.garch.persistence(self._own_persistence(c), c), None
        shares = chain.stationary(c.transition)
        has_one_mean = not self.regression.lags and not self.regression.x_names and "sigma" not in c
        variance = mixture(shares, c.coefficients.sum(-1), c.omega).variance if has_one_mean else None
        return spectral_radius(c.transition - shares[:, None]), variance

    def regime_law(self, state: Values, c: Values) -> tuple[Tensor, Tensor]:
        return state.weights, c.transition

    def expected_shocks(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        if self.garch or "sigma" in c:
            return None
        return future.scan(_drift, state.weights, c.transition, key=_drift)[1] * c.omega

    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        if "transition" in c or future.windows.steps == 1:
            return super().project(state, c, future, simulate)
        averages = simulate()
        return Values(averages, variance=averages.square - averages.mean**2)

    def in_standard_order(self, p: Values, summary: Values, sample: Sample) -> Values:
        if self.chain.regimes == 1:
            return p
        effective = sample.over(sample.windows.skip(self.lags))
        state, c = self.prepare(p, summary, sample)
        _, totals = effective.scan(self._regime_moments, state, c, key=(self.key, "moments"), total=True)
        return chain.renumbered(self.space.parameters, p, totals[self.order_by].argsort(dim=-1, stable=True))

    def _regime_moments(self, state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        state, seen = self.filter(state, row, c)
        return state, Values(means=seen.means, variances=seen.variances)


def spectral_radius(matrix: Tensor) -> Tensor:
    radius = in_batches(torch.linalg.eigvals, matrix.nan_to_num(0.0, 0.0, 0.0)).abs().amax(-1)
    return torch.where(matrix.isfinite().flatten(1).all(-1), radius, torch.nan)


def _drift(weights: Tensor, row: Values, transition: Tensor) -> tuple[Tensor, Tensor]:
    return chain.advance(weights, row.get("transition", transition)), weights

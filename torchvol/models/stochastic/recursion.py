"""The model, and a differentiable filter that carries one Gaussian for x in each regime."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.core import LOG_2PI, Sample, SeriesRecursion, Uniforms, Values, mixture, pick
from torchvol.data.staleness import USUAL_ZEROS
from torchvol.engine.linalg import dot
from torchvol.engine.random import GAMMA_TRIES, gamma_from_tries
from torchvol.engine.single_pass import Scan
from torchvol.models.regimes import chain

_FILTER_NODES = 7
_QUANTILE_NODES = 21
# Added to each e² as a share of their mean, so that zeros can't make the likelihood unbounded.
OFFSET = 1e-4


def _hermite(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights for an expectation over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return like.new_tensor(nodes), like.new_tensor(weights / weights.sum())


@dataclass(frozen=True)
class SVRecursion(SeriesRecursion):
    """e_t = √(h_t L_t) ε_t, ln h_t = log_var_k + x_t in regime k, and x_t = phi x_(t-1) + sigma η_t.

    Under t errors e_t has a further factor √τ_t. `rho` is the correlation of the normal ε_t with η_(t+1).
    The state holds the predicted regime `weights`, and the `centre` and `spread` (variance) of x given each regime.
    """

    regimes: int

    def constants(self, p: Values, coefficients: Tensor, offset: Tensor, hidden: Tensor) -> Values:
        c = {group: values for group, values in self.space.grouped(p).items() if group != "moves"}
        transition = chain.transition_matrix(p, self.regimes, p.phi)
        return Values(
            c | self.density.constants(Values(c)),
            transition=transition,
            coefficients=coefficients[:, None],
            offset=offset[:, None],
            hidden=hidden[:, None],
        )

    def summarize(self, sample: Sample) -> Values:
        summary = super().summarize(sample)
        effective = sample.over(sample.windows.skip(self.lags))
        _, zeros = effective.scan(self._is_zero, summary.past, None, key=(self.key, "zeros"), total=True)
        return Values(summary, excess_zeros=(zeros / effective.windows.length.clamp(min=1) - USUAL_ZEROS).clamp(min=0))

    def _is_zero(self, past: Tensor, row: Values, _: None) -> tuple[Tensor, Tensor]:
        return self.regression.shifted(past, row.y), self.regression.observation(past, row.y) == 0

    def squared_residual(self, state: Values, row: Values, c: Values) -> tuple[Tensor, Tensor, Tensor]:
        """Each (B, 1): e² / L kept away from 0, e, and L."""
        observed = self.observed(state, row)
        level = self.level.factor(state.past, c)
        e = observed - self.regime_means(state, row, c)
        return e**2 / level + c.offset + torch.where(observed == 0, c.hidden, 0.0), e, level

    def _stationary(self, past: Tensor, c: Values) -> Values:
        weights = chain.stationary(c.transition)
        spread = (c.sigma**2 / (1 - c.phi**2)).expand_as(weights)
        return Values(past=past, weights=weights, centre=torch.zeros_like(weights), spread=spread)

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        # If zeros stand for the smallest share q of normal moves, the mean square that they hide is q² s² / 2.
        square = summary.scale**2 / self.level.typical(p, summary)
        hidden = summary.excess_zeros**2 / 2
        c = self.constants(p, summary.ols, OFFSET * square, hidden * square)
        return self._stationary(summary.past, c), c

    def simulation_start(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        c = self.constants(p, p.phi.new_zeros(len(p.phi), len(self.regression.names)), 0 * p.phi, 0 * p.phi)
        return self._stationary(self.initial_past(c.coefficients[:, 0], initial), c), c

    def predict(self, state: Values, row: Values, c: Values) -> Values:
        variances = torch.exp(c.log_var + state.centre + state.spread / 2) * self.level.factor(state.past, c)
        return mixture(state.weights, self.regime_means(state, row, c), variances)

    def components(self, state: Values, row: Values, c: Values) -> Values:
        nodes, weights = _hermite(_QUANTILE_NODES, state.centre)
        log_h = (c.log_var + state.centre)[..., None] + state.spread.sqrt()[..., None] * nodes
        variances = log_h.exp().flatten(1) * self.level.factor(state.past, c)
        return mixture((state.weights[..., None] * weights).flatten(1), self.regime_means(state, row, c), variances)

    def update(self, state: Values, prediction: Values, row: Values, c: Values, ahead: Values) -> tuple[Values, Values]:
        square, e, level = self.squared_residual(state, row, c)
        log_densities, nodes, shares = _absorb(state.centre, state.spread, square * torch.exp(-c.log_var), c)
        log_densities = log_densities - 0.5 * (c.log_var + level.log())
        loglik, filtered = chain.bayes(state.weights, log_densities)
        unlevelled = e * level.rsqrt()
        z = (unlevelled * torch.exp(-0.5 * c.log_var))[..., None] * torch.exp(-0.5 * nodes)
        centres, spreads = self.moved(nodes, *self.normal_part(z, c), ahead)
        centre = dot(shares, centres)
        spread = dot(shares, spreads + (centres - centre[..., None]) ** 2)
        following = self.predict_step(self.regression.shifted(state.past, row.y), filtered, centre, spread, ahead)
        regimes = {"filtered": filtered, "transition": c.transition, "log_densities": log_densities}
        return following, Values(regimes, loglik=loglik, residual=e[:, 0], unlevelled=unlevelled[:, 0])

    def normal_part(self, z: Tensor, c: Values) -> tuple[Tensor, Tensor | float]:
        """The mean and variance of ε, given (B, ·, ·) values of z = √τ ε."""
        if "nu" not in c or "rho" not in c:
            return z, 0.0
        nu = c.nu[..., None]
        unit = z * (nu - 2 + z**2).rsqrt()
        root = math.sqrt(2) * torch.exp(torch.lgamma(nu / 2 + 1) - torch.lgamma((nu + 1) / 2))
        return root * unit, (nu + 1 - root**2) * unit**2

    def moved(self, x: Tensor, shock: Tensor, doubt: Tensor | float, c: Values) -> tuple[Tensor, Tensor]:
        """The mean and variance of the next x, given (B, ·, ·) values of this one, and the mean and variance of ε."""
        phi = c.phi[..., None]
        sigma = c.sigma[..., None]
        if "rho" not in c:
            return phi * x, sigma**2
        rho = c.rho[..., None]
        return phi * x + sigma * rho * shock, sigma**2 * (1 - rho**2 + rho**2 * doubt)

    def predict_step(self, past: Tensor, filtered: Tensor, centre: Tensor, spread: Tensor, c: Values) -> Values:
        """The next state, from the next x's moments given each regime now. Those that lead to one regime are merged."""
        weights = chain.advance(filtered, c.transition)
        if self.regimes > 1:
            centre, spread = chain.collapse(
                chain.backward_probabilities(filtered, c.transition, weights), centre, spread
            )
        return Values(past=past, weights=weights, centre=centre, spread=spread)

    def after(self, past: Tensor, regime: Tensor, x: Tensor, shock: Tensor, doubt: Tensor | float, c: Values) -> Values:
        """The next state, where this row's one-hot regime and (B, 1, 1) x are known."""
        centre, spread = (moment[..., 0].expand_as(regime) for moment in self.moved(x, shock, doubt, c))
        return self.predict_step(past, regime, centre, spread, c)

    def noise(self, uniforms: Uniforms) -> Values:
        noise = Values(super().noise(uniforms), eta=torch.special.ndtri(uniforms(1)))
        if {"nu", "rho"} <= set(self.space.names):
            noise.update(normals=torch.special.ndtri(uniforms(GAMMA_TRIES)), thresholds=uniforms(GAMMA_TRIES).log())
        return noise

    def draw(self, state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        """From the model itself: once the regime and x are drawn, they are known exactly."""
        if "z" in row:
            return super().draw(state, row, c)
        prediction = self.predict(state, row, c)
        regime = pick(state.weights, row.choice)
        x = dot(regime, state.centre + state.spread.sqrt() * row.eta)[:, None]
        variance = torch.exp(dot(regime, c.log_var)[:, None] + x) * self.level.factor(state.past, c)
        shock = self.density.shock(row.noise, c)
        z = shock
        if "normals" in row:
            tries = list(zip(row.normals[..., None].unbind(1), row.thresholds[..., None].unbind(1), strict=True))
            shock = z * torch.sqrt(2 * gamma_from_tries((c.nu + 1) / 2, tries) / (c.nu - 2 + z**2))
        y = self.level.possible(self.regression.datum(state.past, prediction.mean + (variance.sqrt() * z)[:, 0]))
        following = self.after(self.regression.shifted(state.past, y), regime, x[..., None], shock[..., None], 0.0, c)
        observation = self.regression.observation(state.past, y)
        latent = Values(latent_variance=variance[:, 0], filtered=regime, transition=c.transition)
        return following, Values(prediction | latent, y=y, observation=observation)

    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        """Under a level effect, at the window's mean rate."""
        state = self._stationary(summary.past, c)
        return p.phi, dot(state.weights, torch.exp(c.log_var + state.spread / 2)) * self.level.typical(p, summary)

    def regime_law(self, state: Values, c: Values) -> tuple[Tensor, Tensor]:
        return state.weights, c.transition

    def expected_shocks(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        carry = (torch.diag_embed(state.weights), state.centre, state.spread)
        return None if self.level.has_effect else future.scan(_expect, carry, c, key=_expect)[1]

    def is_proper(self, state: Values, c: Values, summary: Values, rows: Tensor, scan: Scan) -> Tensor:
        """False where a regime has sunk to the offset, and so explains only zeros."""
        return (c.log_var > (10 * c.offset).log()).all(-1) | (self.regimes == 1)

    def in_standard_order(self, p: Values, summary: Values, sample: Sample) -> Values:
        return chain.renumbered(self.space.parameters, p, self.space.grouped(p).log_var.argsort(dim=-1, stable=True))


def _to_mode(centre: Tensor, spread: Tensor, square: Tensor) -> Tensor:
    """Lambert's W in Winitzki's approximation. Under normal errors the mode of x is centre - spread / 2 + W."""
    logarithm = torch.log(1 + square * spread / 2 * torch.exp(spread / 2 - centre))
    return logarithm * (1 - torch.log(1 + logarithm) / (2 + logarithm))


def _absorb(centre: Tensor, spread: Tensor, square: Tensor, c: Values) -> tuple[Tensor, Tensor, Tensor]:
    """For x ~ N(centre, spread): the log density of a residual of this square, and x's nodes and weights after it.

    The Gauss-Hermite nodes are placed about the mode of the product, so that they follow an outlier.
    """
    nodes, weights = _hermite(_FILTER_NODES, centre)
    if "nu" in c:
        # The mode solves lift = most u / (1 + u), with u = ratio e^(-lift). Newton's steps mend a normal-like guess.
        ratio = square * torch.exp(spread / 2 - centre) * c.tail_rate
        most = spread * c.tail_power
        normal = _to_mode(centre, spread, 2 * c.tail_power * c.tail_rate * square)
        lift = normal * most / (normal + most)
        for _ in range(2):
            share = 1 - 1 / (1 + ratio * torch.exp(-lift))
            bend = most * share * (1 - share)
            lift = lift + (most * share - lift) / (1 + bend)
    else:
        lift = _to_mode(centre, spread, square)
        bend = lift
    deviation = (lift - spread / 2)[..., None] + torch.sqrt(spread / (1 + bend))[..., None] * nodes
    x = centre[..., None] + deviation
    scaled = square[..., None] * torch.exp(-x)
    if "nu" in c:
        peak = c.log_peak
        fit = -c.tail_power[..., None] * torch.log(1 + scaled * c.tail_rate[..., None])
    else:
        peak = centre.new_tensor(-LOG_2PI / 2)
        fit = -scaled / 2
    log_mass, shares = chain.bayes(weights.expand_as(x), fit + (nodes**2 - deviation**2 / spread[..., None] - x) / 2)
    return peak + log_mass - torch.log(1 + bend) / 2, x, shares


def _expect(carry: tuple[Tensor, Tensor, Tensor], row: Values, c: Values) -> tuple[tuple, Tensor]:
    """Carries Pr(first regime j, regime now k), and the law of x given j."""
    joint, centre, spread = carry
    shocks = (joint * torch.exp(centre + spread / 2)[:, :, None]).sum(1) * c.log_var.exp()
    return (joint @ c.transition, c.phi * centre, c.phi**2 * spread + c.sigma**2), shocks

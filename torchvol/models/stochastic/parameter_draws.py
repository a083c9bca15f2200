"""The parameters' conditionals, from the tallies of a path.

Each proposes from the conjugate part of its conditional and accepts by the rest. They are drawn
twice, once with ln h held and once with x / σ held: interweaving the two is what lets σ mix. φ and σ
also move with x summed out, among candidates whose likelihoods the Kalman filter gives.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.core import Values, pick
from torchvol.engine.linalg import cholesky, dot, solve_lower, solve_transposed
from torchvol.engine.random import Stream
from torchvol.models.regimes import chain

# Candidates beside the current φ and σ. Their steps in atanh φ and ln σ shrink with the root of the number of rows.
_CANDIDATES = 3
_STEP = 4.0
_LONGEST_STEP = 0.7


def steps_between(rows: Tensor, random: Stream, directions: int, candidates: int = _CANDIDATES) -> list[Tensor]:
    """For each direction, (B, K) steps from the current point to each candidate, the first being itself.

    All lie about one hidden centre, which makes them exchangeable (Tjelmeland, 2004).
    """
    size = (_STEP * rows[:, None].rsqrt()).clamp(max=_LONGEST_STEP) * (0.5 + random.uniform())
    return [size * (noise - noise[:, :1]) for noise in [random.normal(1 + candidates) for _ in range(directions)]]


def within_one(value: Tensor, steps: Tensor) -> Tensor:
    """tanh(atanh(value) + steps), with the first left exactly as it is."""
    odds = (1 + value) / (1 - value) * torch.exp(2 * steps)
    return torch.cat([value, ((odds - 1) / (odds + 1))[:, 1:]], -1)


def propose(c: Values, along: Tensor, across: Tensor) -> Values:
    """(B, K) `phis` and `sigmas`. A step that raises φ lowers σ, since the data fix the variance of x best."""
    return Values(phis=within_one(c.phi, across - 0.8 * along), sigmas=c.sigma * along.exp())


def by_density(log_density: Tensor, random: Stream) -> Tensor:
    """One of (B, K) candidates, one-hot. NaN is never chosen."""
    log_density = log_density.nan_to_num(-1e300, -1e300, -1e300)
    return pick(torch.exp(log_density - log_density.amax(-1, keepdim=True)), random.uniform())


def choose(candidates: Values, loglik: Tensor, prior: Values, random: Stream) -> Values:
    """`phi` and `sigma`, drawn by their posterior density in (atanh φ, ln σ), and which was `chosen`, one-hot."""
    phi = candidates.phis
    variance = candidates.sigmas**2
    of_phi = prior.phi_up * torch.log(1 + phi) + prior.phi_down * torch.log(1 - phi)
    of_phi = of_phi - prior.phi_precision * (phi - prior.phi_mean) ** 2 / 2
    of_sigma = prior.power * variance.log() - prior.inverse / variance - prior.rate * variance
    chosen = by_density(loglik + of_phi + of_sigma, random)
    return Values(phi=dot(chosen, phi)[:, None], sigma=dot(chosen, candidates.sigmas)[:, None], chosen=chosen)


def draw_parameters(c: Values, tallies: Values, prior: Values) -> tuple[Values, Tensor]:
    """New parameters, with the `shift` and `stretch` that bring the stored x into line, and the random state."""
    random = Stream(tallies.random)
    sigma = draw_sigma(c, tallies, prior, random)
    phi = draw_phi(Values(c, sigma=sigma), tallies, prior, random)
    centred = Values(c, sigma=sigma, phi=phi)
    centred["log_var"] = draw_levels(centred, tallies, prior, random)
    shift = c.log_var - centred.log_var
    new_sigma, log_var = draw_scale_and_levels(centred, shift, tallies, prior, random)
    transition = draw_transitions(c, tallies, prior, random) if shift.shape[1] > 1 else c.transition
    drawn = Values(log_var=log_var, phi=phi, sigma=new_sigma, transition=transition)
    return Values(drawn, shift=shift, stretch=new_sigma / sigma), random.state


def _outer(u: Tensor) -> Tensor:
    return u[:, :, None] * u[:, None]


def _shock_products(phi: Tensor, tallies: Values) -> Tensor:
    """Q such that aᵀQa is the sum of squared shocks, the first one scaled, of the path aᵀu_t."""
    phi = phi[:, :, None]
    ends = _outer(tallies.next) + _outer(tallies.last)
    return (1 + phi**2) * tallies.squares - phi * (tallies.lagged + tallies.lagged.mT) - phi**2 * ends


def _accepted(log_ratio: Tensor, proposal: Tensor, current: Tensor, random: Stream) -> Tensor:
    """NaN, as from a proposal out of range, is a rejection."""
    return torch.where(random.uniform().log() < log_ratio, proposal, current)


def draw_sigma(c: Values, tallies: Values, prior: Values, random: Stream) -> Tensor:
    rows = tallies.squares[:, 1:, 1:].sum((1, 2))[:, None]
    variance = (prior.inverse + _shock_products(c.phi, tallies)[:, 0, :1] / 2) / random.gamma(rows / 2 - prior.power)
    return _accepted(prior.rate * (c.sigma**2 - variance), variance.sqrt(), c.sigma, random)


def draw_phi(c: Values, tallies: Values, prior: Values, random: Stream) -> Tensor:
    first = tallies.next[:, :1]
    last = tallies.last[:, :1]
    precision = (tallies.squares[:, 0, :1] - last**2) / c.sigma**2 + prior.phi_precision
    mean = (tallies.lagged[:, 0, :1] / c.sigma**2 + prior.phi_precision * prior.phi_mean) / precision
    proposal = mean + random.normal() * precision.rsqrt()

    def rest(phi: Tensor) -> Tensor:
        """The beta prior, and the stationary density of x_1."""
        sides = (prior.phi_up - 0.5) * torch.log(1 + phi) + (prior.phi_down - 0.5) * torch.log(1 - phi)
        return sides + (phi * first / c.sigma) ** 2 / 2

    return _accepted(rest(proposal) - rest(c.phi), proposal, c.phi, random)


def _level_prior(prior: Values, regimes: int) -> tuple[Tensor, Tensor]:
    """The precision matrix of the levels, and its product with their mean."""
    identity = torch.eye(regimes, dtype=prior.gap_mean.dtype, device=prior.gap_mean.device)
    to_gaps = identity - pad(identity[:-1], (0, 0, 1, 0))
    precision = torch.cat([prior.level_precision, *[prior.gap_precision] * (regimes - 1)], -1)
    mean = torch.cat([prior.level_mean, *[prior.gap_mean] * (regimes - 1)], -1)
    return (precision[:, :, None, None] * _outer(to_gaps)).sum(1), dot(to_gaps.T, (precision * mean)[:, None])


def _gaussian(precision: Tensor, linear: Tensor, random: Stream) -> Tensor:
    root = cholesky(precision)
    return solve_transposed(root, solve_lower(root, linear) + random.normal(linear.shape[1]))


def _log_of_ordered(levels: Tensor) -> Tensor:
    """0 if the levels rise, and minus infinity if not."""
    rises = torch.cat([torch.ones_like(levels[:, :1]), levels[:, 1:] - levels[:, :-1]], -1)
    return torch.where(rises.amin(-1, keepdim=True) > 0, torch.zeros_like(levels[:, :1]), -torch.inf)


def draw_levels(c: Values, tallies: Values, prior: Values, random: Stream) -> Tensor:
    """With ln h held, the new x is x + (old level - new level)."""
    products = _shock_products(c.phi, tallies) / c.sigma[:, :, None] ** 2
    precision, linear = _level_prior(prior, c.log_var.shape[1])
    linear = linear + products[:, 1:, 0] + dot(products[:, 1:, 1:], c.log_var[:, None])
    proposal = _gaussian(precision + products[:, 1:, 1:], linear, random)
    return _accepted(_log_of_ordered(proposal), proposal, c.log_var, random)


def draw_scale_and_levels(
    c: Values, shift: Tensor, tallies: Values, prior: Values, random: Stream
) -> tuple[Tensor, Tensor]:
    """With x / σ held, σ and the levels are the coefficients of a regression of the signal."""
    regimes = shift.shape[1]
    standardized = torch.cat([torch.ones_like(c.sigma), shift], -1) / c.sigma
    identity = torch.eye(1 + regimes, dtype=shift.dtype, device=shift.device)
    design = torch.cat([standardized[:, None], identity[1:].expand(len(shift), -1, -1)], 1)
    precision, linear = _level_prior(prior, regimes)
    precision = (
        design @ tallies.weighted @ design.mT
        + pad(precision, (1, 0, 1, 0))
        + torch.diag_embed(pad(2 * prior.rate, (0, regimes)))
    )
    proposal = _gaussian(precision, dot(design, tallies.response[:, None]) + pad(linear, (1, 0)), random)

    def rest(sigma: Tensor) -> Tensor:
        return (2 * prior.power - 1) * sigma.log() - prior.inverse / sigma**2

    log_ratio = rest(proposal[:, :1]) - rest(c.sigma) + _log_of_ordered(proposal[:, 1:])
    drawn = _accepted(log_ratio, proposal, torch.cat([c.sigma, c.log_var], -1), random)
    return drawn[:, :1], drawn[:, 1:]


def draw_transitions(c: Values, tallies: Values, prior: Values, random: Stream) -> Tensor:
    """Dirichlet rows, accepted by the stationary probability of the first regime."""
    regimes = c.transition.shape[1]
    stays = torch.eye(regimes, dtype=torch.bool, device=c.transition.device)
    counts = tallies.lagged[:, 1:, 1:] + torch.where(
        stays, prior.stay[:, :, None], prior.leave[:, :, None] / (regimes - 1)
    )
    weights = random.gamma(counts.flatten(1)).view_as(counts) + chain.TINY
    proposal = weights / weights.sum(-1, keepdim=True)
    new, old = (
        dot(chain.stationary(matrix), tallies.next[:, 1:])[:, None].log() for matrix in (proposal, c.transition)
    )
    return _accepted(new - old, proposal.flatten(1), c.transition.flatten(1), random).view_as(proposal)

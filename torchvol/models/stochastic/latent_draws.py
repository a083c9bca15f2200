"""The sampler's passes over time: each filters forward and then draws a whole path backward.

The data are z_t = ln(e_t² / L_t) = ln h_t + ln ε_t², the last term taken as a normal mixture.
Regimes are one-hot vectors. A step gives what to sum and what to keep, and what a forward step keeps are the rows
of its backward step.

Under t errors it also draws `nu`, and each row's precision λ = 1/τ.
Given z² = e²/h, λ is a gamma of shape (ν + 1)/2 and rate (ν - 2 + z²)/2. Written as d v / rate, with d the shape less
a third and v = (1 + u / √(9d))³, its score u is all but standard normal whatever ν is (Wilson and Hilferty). So ν is
drawn with the scores held, which is nearly as if λ were summed out, and then each score is proposed afresh.

Rows hold `square`, which is z², and `precision`. With leverage, `pull` is sign(e) η_(t+1) and `linked` is 0 at the end.
"""

import math

import torch
from torch import Tensor

from torchvol.core import Values, pick
from torchvol.engine.linalg import dot
from torchvol.engine.random import Stream
from torchvol.engine.single_pass import Scan
from torchvol.models.regimes import chain
from torchvol.models.stochastic.parameter_draws import by_density, steps_between

# Omori, Chib, Shephard and Nakajima (2007): ten normals for the log of a χ²(1).
MIXTURE_WEIGHTS = (0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115)
MIXTURE_MEANS = (1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65)
MIXTURE_VARIANCES = (0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342)

# The data say far less of ln(ν - 2) than of ln σ.
_STRIDE = 3.0


def component_densities(gap: Tensor) -> Tensor:
    """(..., 10), up to a constant. The widest component keeps them from all underflowing."""
    weights, means, variances = (gap.new_tensor(x) for x in (MIXTURE_WEIGHTS, MIXTURE_MEANS, MIXTURE_VARIANCES))
    return torch.exp((gap[..., None] - means) ** 2 * (-0.5 / variances)) * (weights / variances.sqrt())


def _x(row: Values, c: Values) -> Tensor:
    """(B, 1): the stored path, moved and stretched as the last draw of the parameters requires."""
    return c.stretch * (row.x + dot(row.get("regime", torch.ones_like(row.x)), c.shift)[:, None])


def filter_x(carry: Values, row: Values, c: Values) -> tuple[Values, tuple[Tensor, Values]]:
    """Draw this row's mixture component, and given it take a Kalman step for x under each of the (B, K) `phis`
    and `sigmas`. What is summed is each one's log-likelihood, up to a constant."""
    random = Stream(carry.random)
    level = dot(row.get("regime", torch.ones_like(row.x)), c.log_var)[:, None]
    x = row.x if "regime" in row else _x(row, c)
    component = pick(component_densities((row.z - level - x)[:, 0]), random.uniform())
    signal = row.z - dot(component, x.new_tensor(MIXTURE_MEANS))[:, None]
    noise = dot(component, x.new_tensor(MIXTURE_VARIANCES))[:, None]
    surprise = signal - level - carry.centre
    variance = carry.spread + noise
    gain = carry.spread / variance
    centre = carry.centre + gain * surprise
    spread = gain * noise
    following = Values(random=random.state, centre=c.phis * centre, spread=c.phis**2 * spread + c.sigmas**2)
    loglik = -0.5 * (variance.log() + surprise**2 / variance)
    return following, (loglik, Values(centre=centre, spread=spread, signal=signal, noise=noise))


def draw_x(carry: Values, row: Values, c: Values) -> tuple[Values, tuple[None, Tensor]]:
    """x_t given x_(t+1), by the filter that was `chosen`. With one regime this last pass keeps the tallies."""
    random = Stream(carry.random)
    centre = dot(row.centre, c.chosen)[:, None]
    spread = dot(row.spread, c.chosen)[:, None]
    gain = carry.has_next * c.phi * spread / (c.phi**2 * spread + c.sigma**2)
    x = centre + gain * (carry.next[:, :1] - c.phi * centre) + torch.sqrt(spread * (1 - gain * c.phi)) * random.normal()
    return _tallied(carry, torch.cat([x, torch.ones_like(x)], -1), row, random), (None, x)


def filter_regimes_given_x(weights: Tensor, row: Values, c: Values) -> tuple[Tensor, tuple]:
    """With x held and the mixture components summed out, a change of regime moves ln h."""
    x = _x(row, c)
    joint = weights * (component_densities(row.z - x - c.log_var).sum(-1) + chain.TINY)
    filtered = joint / joint.sum(-1, keepdim=True)
    return chain.advance(filtered, c.transition), (None, Values(filtered=filtered, x=x))


def draw_regimes_given_x(carry: Values, row: Values, c: Values) -> tuple[Values, tuple]:
    random = Stream(carry.random)
    regime = pick(row.filtered * dot(c.transition, carry.next[:, None]), random.uniform())
    return Values(random=random.state, next=regime), (None, regime)


def filter_regimes_given_h(carry: Values, row: Values, c: Values) -> tuple[Values, tuple]:
    """With ln h held, a change of regime moves x. A row's density depends on its regime and the one before."""
    x = row.x + dot(row.regime, c.log_var)[:, None] - c.log_var
    shock = x[:, None] - c.phi[:, :, None] * carry.x[:, :, None]
    moves = carry.filtered[:, :, None] * c.transition
    _, pairs = chain.bayes(moves.flatten(1), (-0.5 * carry.precision[:, :, None] * shock**2).flatten(1))
    pairs = pairs.view_as(moves)
    return Values(filtered=pairs.sum(1), x=x, precision=1 / c.sigma**2), (None, Values(pairs=pairs, xs=x))


def draw_regimes_given_h(carry: Values, row: Values, c: Values) -> tuple[Values, tuple]:
    """`chances` are those of this row's regime given the next row's."""
    random = Stream(carry.random)
    regime = pick(carry.chances, random.uniform())
    x = dot(regime, row.xs)[:, None]
    following = _tallied(carry, torch.cat([x, regime], -1), row, random)
    return Values(following, chances=dot(row.pairs, regime[:, None])), (None, Values(x=x, regime=regime))


def empty_tallies(random: Tensor, regimes: int) -> Values:
    """Sums over time in u_t = (x_t, regime_t), which are all that the parameters' conditionals need.

    `squares` is Σ u_t u_tᵀ and `lagged` Σ u_t u_(t+1)ᵀ. `weighted` is Σ u_t u_tᵀ / v_t and `response`
    Σ u_t signal_t / v_t, with v the component's variance. At the end, `next` is u_1 and `last` is u_T.
    """
    vector = random.new_zeros(len(random), 1 + regimes)
    matrix = random.new_zeros(len(random), 1 + regimes, 1 + regimes)
    vectors = dict.fromkeys(("next", "last", "response"), vector)
    matrices = dict.fromkeys(("squares", "lagged", "weighted"), matrix)
    return Values(vectors | matrices, random=random, has_next=vector[:, :1])


def _tallied(carry: Values, u: Tensor, row: Values, random: Stream) -> Values:
    following = Values(random=random.state, next=u, has_next=torch.ones_like(carry.has_next))
    if "squares" in carry:
        square = u[:, :, None] * u[:, None]
        following.update(
            last=torch.where(carry.has_next > 0, carry.last, u),
            squares=carry.squares + square,
            lagged=carry.lagged + u[:, :, None] * carry.next[:, None],
            weighted=carry.weighted + square / row.noise[:, :, None],
            response=carry.response + u * (row.signal / row.noise),
        )
    return following


def _score(row: Values, nu: Tensor) -> Tensor:
    d = (nu + 1) / 2 - 1 / 3
    return (torch.exp(torch.log(row.precision * (nu - 2 + row.square) / (2 * d)) / 3) - 1) * torch.sqrt(9 * d)


def _at_score(score: Tensor, row: Values, nu: Tensor, c: Values) -> tuple[Tensor, Tensor]:
    """λ, and the log density of the score and of the next η, but for a term in ν alone."""
    d = (nu + 1) / 2 - 1 / 3
    cube = (1 + score * (9 * d).rsqrt()) ** 3
    precision = 2 * d * cube / (nu - 2 + row.square)
    density = d * (torch.where(cube > 0, cube, 1e-30).log() - cube + 1)
    density = torch.where(cube > 0, density, -1e30)
    if "rho" in c:
        explained = c.rho * torch.sqrt(row.square * precision.abs())
        density = density - row.linked * (row.pull - explained) ** 2 / (2 * (1 - c.rho**2))
    return precision, density


def draw_nu(scan: Scan, c: Values, state: Tensor, prior: Values, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Among candidates in ln(ν - 2). It keeps each row's score."""
    random = Stream(state)
    nus = 2 + (c.nu - 2) * torch.exp(_STRIDE * steps_between(rows, random, 1)[0])

    def step(carry: None, row: Values, c: Values) -> tuple[None, tuple[Tensor, Tensor]]:
        score = _score(row, c.nu)
        of_z = -(c.nus + 1) / 2 * torch.log(1 + row.square / (c.nus - 2))
        return None, (of_z + _at_score(score, row, c.nus, c)[1], score)

    d = (nus + 1) / 2 - 1 / 3
    each_row = nus / 2 * d.log() - d - torch.lgamma(nus / 2) - torch.log(math.pi * (nus - 2)) / 2
    density = scan(step, None, Values(c, nus=nus))[1] + rows[:, None] * each_row + (nus - 2).log() - prior.nu_rate * nus
    return dot(by_density(density, random), nus)[:, None], random.state


def draw_precisions(scan: Scan, c: Values, state: Tensor) -> Tensor:
    """Rows hold their `score`. It keeps each row's new precision."""

    def step(state: Tensor, row: Values, c: Values) -> tuple[Tensor, tuple[None, Tensor]]:
        random = Stream(state)
        scores = torch.cat([row.score, random.normal()], -1)
        precisions, density = _at_score(scores, row, c.nu, c)
        weight = density + scores**2 / 2
        is_taken = random.uniform().log() < weight[:, 1:] - weight[:, :1]
        return random.state, (None, torch.where(is_taken, precisions[:, 1:], precisions[:, :1]))

    return scan(step, state, c)[0]

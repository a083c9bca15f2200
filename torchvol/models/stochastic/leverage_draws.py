"""The sampler's steps under leverage, where x_(t+1) = phi x_t + sigma (rho ε_t + √(1 - rho²) noise).

Given a mixture component, |ε| is taken as linear in ln ε², so the model is Gaussian (Omori, Chib, Shephard and
Nakajima, 2007). New parameters and a new path are drawn from that likeness, and accepted by how much likelier the
true model finds them than the likeness does. Without that test, rho is pulled toward 0.

Rows hold z = ln e², its `sign`, x and the `next` x, and `linked`, which is 0 at the last row.
"""

import torch
from torch import Tensor

from torchvol.core import Values, pick
from torchvol.engine.linalg import dot
from torchvol.engine.random import Stream
from torchvol.engine.single_pass import Scan
from torchvol.models.regimes.chain import TINY
from torchvol.models.stochastic import parameter_draws
from torchvol.models.stochastic.latent_draws import MIXTURE_MEANS, MIXTURE_VARIANCES, MIXTURE_WEIGHTS

_CANDIDATES = 7
# Of steps in the level, which matter where sigma is small, beside those in ln sigma.
_LEVEL_STRIDE = 0.5


def _mixture(like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Weights, means, variances, and E|ε| in each. The regression of |ε| on ln ε² has half that as its slope."""
    weights, means, variances = map(like.new_tensor, (MIXTURE_WEIGHTS, MIXTURE_MEANS, MIXTURE_VARIANCES))
    return weights, means, variances, torch.exp(means / 2 + variances / 8)


def _likeness(x: Tensor, following: Tensor, row: Values, c: Values) -> tuple[Tensor, Tensor]:
    """(B, 10) densities of a row under each component, and ln(the true density / their sum), up to constants."""
    weights, means, variances, sizes = _mixture(x)
    gap = row.z - c.log_var - x
    pull = row.sign * (following - c.phi * x) / c.sigma
    firmness = row.linked / (2 * (1 - c.rho**2))
    misfit = (gap - means) ** 2 / (2 * variances) + firmness * (pull - c.rho * sizes * (1 + (gap - means) / 2)) ** 2
    least = misfit.amin(-1, keepdim=True)
    size = torch.exp(gap / 2)
    densities = torch.exp(least - misfit) * (weights / variances.sqrt())
    exact = (gap - size**2) / 2 - firmness * (pull - c.rho * size) ** 2
    return densities, exact + least - (densities.sum(-1, keepdim=True) + TINY).log()


def _filter(carry: Values, row: Values, c: Values) -> tuple[Values, tuple]:
    """Draw the component, and given it take a Kalman step for x under each of K candidates."""
    random = Stream(carry.random)
    densities, excess = _likeness(row.x, row.next, row, c)
    component = pick(densities, random.uniform())
    mean, noise, size = (dot(component, values)[:, None] for values in _mixture(row.x)[1:])
    signal = row.z - mean - c.levels
    surprise = signal - carry.centre
    variance = carry.spread + noise
    gain = carry.spread / variance
    centre = carry.centre + gain * surprise
    spread = gain * noise
    push = c.sigmas * c.rhos * row.sign * size
    slope = c.phis - push / 2
    drift = push * (1 + signal / 2)
    free = c.sigmas**2 * (1 - c.rhos**2)
    following = Values(random=random.state, centre=drift + slope * centre, spread=slope**2 * spread + free)
    loglik = -0.5 * (variance.log() + surprise**2 / variance)
    return following, ((loglik, excess), Values(centre=centre, spread=spread, mean=mean, size=size))


def propose(scan: Scan, c: Values, state: Tensor, prior: Values, rows: Tensor) -> tuple[Values, Tensor, Tensor]:
    """Parameters drawn with x summed out, the present path's excess, and the random state."""
    random = Stream(state)
    along, across, tilt, lift = parameter_draws.steps_between(rows, random, 4, _CANDIDATES)
    new = parameter_draws.propose(c, along, across)
    new.update(rhos=parameter_draws.within_one(c.rho, tilt), levels=c.log_var + _LEVEL_STRIDE * lift)
    spread = new.sigmas**2 / (1 - new.phis**2)
    stationary = Values(random=random.state, centre=torch.zeros_like(spread), spread=spread)
    end, (loglik, excess) = scan(_filter, stationary, Values(c | new))
    of_rho = prior.rho_up * torch.log(1 + new.rhos) + prior.rho_down * torch.log(1 - new.rhos)
    of_level = -prior.level_precision * (new.levels - prior.level_mean) ** 2 / 2
    random = Stream(end.random)
    drawn = parameter_draws.choose(new, loglik + of_rho + of_level, prior, random)
    drawn.update(rho=dot(drawn.chosen, new.rhos)[:, None], log_var=dot(drawn.chosen, new.levels)[:, None])
    return drawn, excess, random.state


def _draw_x(carry: Values, row: Values, c: Values) -> tuple[Values, tuple]:
    random = Stream(carry.random)
    centre = dot(row.centre, c.chosen)[:, None]
    spread = dot(row.spread, c.chosen)[:, None]
    push = c.sigma * c.rho * row.sign * row.size
    slope = c.phi - push / 2
    drift = push * (1 + (row.z - row.mean - c.log_var) / 2)
    gain = row.linked * slope * spread / (slope**2 * spread + c.sigma**2 * (1 - c.rho**2))
    x = (
        centre
        + gain * (carry.next - drift - slope * centre)
        + torch.sqrt(spread * (1 - gain * slope)) * random.normal()
    )
    return Values(random=random.state, next=x), (_likeness(x, carry.next, row, c)[1], x)


def draw_path(scan: Scan, proposed: Values, state: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    """Keeps the new x, and gives (B, 1) whether it is accepted, with the random state."""
    end, new_excess = scan(_draw_x, Values(random=state, next=torch.zeros_like(excess)), proposed)
    random = Stream(end.random)
    return random.uniform().log() < new_excess - excess, random.state


def _level_terms(is_first: Tensor, row: Values, c: Values) -> tuple[Tensor, tuple]:
    shock = row.next - c.phi * row.x - c.sigma * c.rho * row.sign * torch.exp((row.z - c.log_var - row.x) / 2)
    return torch.zeros_like(is_first), ((is_first * row.x, row.linked * shock, (1 - row.linked) * row.x), None)


def draw_shift(scan: Scan, c: Values, state: Tensor, prior: Values, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With ln h held the level is Gaussian. Gives what x gains and the level loses, x's last row, and the state."""
    first, shocks, last = scan(_level_terms, torch.ones_like(c.phi), c)[1]
    of_first = (1 - c.phi**2) / c.sigma**2
    of_rest = (1 - c.phi) / (c.sigma**2 * (1 - c.rho**2))
    precision = prior.level_precision + of_first + (rows[:, None] - 1) * (1 - c.phi) * of_rest
    linear = prior.level_precision * (prior.level_mean - c.log_var) + of_first * first + of_rest * shocks
    random = Stream(state)
    return random.normal() * precision.rsqrt() - linear / precision, last, random.state

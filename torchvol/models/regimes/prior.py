"""The weak, proper prior of `regularize=True`.

Every term is a function of unit-free numbers: probabilities, and parameters over the window's scale s. The
terms for means and persistence have heavy tails, so that data which speak clearly overrule them, as weekly
and monthly data can.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.core import Values

# As if each regime had been seen to stay this many more times, and to leave this many.
_STAYS = 20.0
_LEAVES = 0.5
_TAIL_WEIGHT = 3.0
_NU_RATE = 0.1


@dataclass(frozen=True)
class RegimePrior:
    """Typical values. Each pair is a centre and a spread.

    Attributes:
        mean_gap: Between two regimes' means, over s.
        intercept: Of a regime's variance equation, over s². Its spread is that of its logarithm.
        reaction: alpha.
        persistence: alpha + gamma / 2 + beta.
    """

    mean_gap: float = 0.1
    intercept: tuple[float, float] = (0.04, 1.0)
    reaction: float = 0.06
    persistence: tuple[float, float] = (0.97, 0.04)

    def log_density(self, c: Values, summary: Values, least_nu: float) -> Tensor:
        """(B,), up to a constant. `c` holds grouped parameters, with `omega` and `transition` at a typical row."""
        log_intercepts = (c.omega / (self.intercept[0] * summary.scale[:, None] ** 2)).log()
        total = _of_transitions(c.transition) + self._of_means(c.coefficients, summary)
        total = total - ((log_intercepts / self.intercept[1]) ** 2).sum(-1) / 2
        if "alpha" in c:
            total = total + self._of_garch_terms(c)
        if "nu" in c:
            total = total + ((c.nu - least_nu).log() - _NU_RATE * c.nu).sum(-1)
        if "d" in c:
            total = total - ((c.d * summary.rate_spread[:, None]) ** 2).sum(-1) / 2
        if "stay_slopes" in c:
            total = total - (c.stay_slopes**2).sum(-1) / 2
        return total

    def _of_means(self, coefficients: Tensor, summary: Values) -> Tensor:
        """Two mean equations are as far apart as their fitted values. Their average lies within s of least squares."""

        def squared_distance(one: Tensor, other: Tensor) -> Tensor:
            gap = (one - other) / summary.scale[:, None]
            return (gap[:, None] * summary.products[:, 1:, 1:] * gap[:, :, None]).sum((1, 2))

        if not coefficients.shape[-1]:
            return torch.zeros_like(summary.scale)
        regimes = coefficients.unbind(1)
        gaps = [squared_distance(one, other) for number, one in enumerate(regimes) for other in regimes[:number]]
        centre = -squared_distance(coefficients.mean(1), summary.ols) / 2
        return sum((_bell(gap / self.mean_gap**2) for gap in gaps), centre)

    def _of_garch_terms(self, c: Values) -> Tensor:
        sides = torch.stack([c.alpha, c.alpha + c.get("gamma", 0.0)], -1)
        reaction = (sides.log() - sides / self.reaction).mean(-1)
        surprise = (sides.mean(-1) + c.beta - self.persistence[0]) / self.persistence[1]
        return (reaction + c.beta.log() / 2 + _bell(surprise**2)).sum(-1)


def _bell(square: Tensor) -> Tensor:
    """A Student-t's logarithm: -square / 2 for a small square, and far flatter for a large one."""
    return -_TAIL_WEIGHT * torch.log(1 + square / (2 * _TAIL_WEIGHT))


def _of_transitions(matrix: Tensor) -> Tensor:
    """A Dirichlet for each row."""
    regimes = matrix.shape[-1]
    stays = torch.eye(regimes, dtype=matrix.dtype, device=matrix.device)
    return ((_STAYS * stays + _LEAVES / max(1, regimes - 1) * (1 - stays)) * matrix.log()).sum((1, 2))

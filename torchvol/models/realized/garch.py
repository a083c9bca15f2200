"""A log-linear GARCH that is driven by the realized variance, and explains it too."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.core import DENSITIES, Sample, Uniforms, Values
from torchvol.core.densities import StudentT
from torchvol.models.garch.recursion import GARCHRecursion


@dataclass(frozen=True)
class RealizedGARCHRecursion(GARCHRecursion):
    """h is the log of the variance, ln x takes the shock's place in the equation, and the likelihood is of x and y."""

    likelihood_of = "the returns and the log of their realized variance"

    def summarize(self, sample: Sample) -> Values:
        _, total = sample.scan(_log_realized, None, None, key=_log_realized, total=True)
        return Values(super().summarize(sample), log_realized=total / sample.windows.length.clamp(min=1))

    @property
    def has_shortfall(self) -> bool:
        """The next variance grows like exp(z²), which has no mean under a t."""
        return not isinstance(self.density, StudentT)

    def first_terms(self, s2: Tensor, c: Values, summary: Values, sample: Sample | None) -> Tensor:
        return self.equation.step(summary.log_realized[:, None], s2.log(), c)

    def driving_shock(self, e: Tensor, state: Values, row: Values, c: Values) -> Tensor:
        return row.realized.log()

    def _explained(self, e: Tensor, h: Tensor, c: Values) -> Tensor:
        """ln x less its noise u."""
        z = e * torch.exp(-0.5 * h)
        return c.xi + c.phi * h + c.tau1 * z + c.tau2 * (z**2 - 1)

    def update(self, state: Values, prediction: Values, row: Values, c: Values, ahead: Values) -> tuple[Values, Values]:
        following, learnt = super().update(state, prediction, row, c, ahead)
        u = row.realized.log() - self._explained(learnt.residual[:, None], prediction.h, c)
        of_realized = DENSITIES["normal"].log_density(u, c.sigma_u**2, c)[:, 0] * state.get("counted", 1.0)
        return following, Values(learnt, loglik=learnt.loglik + of_realized, returns_loglik=learnt.loglik)

    def noise(self, uniforms: Uniforms) -> Values:
        return Values(super().noise(uniforms), u=torch.special.ndtri(uniforms(1)))

    def measured(self, prediction: Values, observation: Tensor, row: Values, c: Values) -> Values:
        explained = self._explained(observation[:, None] - prediction.means, prediction.h, c)
        return Values(realized=torch.exp(explained + c.sigma_u * row.u))


def _log_realized(carry: None, row: Values, constants: None) -> tuple[None, Tensor]:
    return None, row.realized[:, 0].log()

"""Realized GARCH: a log-linear GARCH that is driven by the realized variance, and explains it too."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import DENSITIES, Parameter, Sample, Space, Uniforms, Values
from torchvol.models.garch.base import VolatilityModel
from torchvol.models.garch.recursion import Equation, GARCHRecursion


@register("realized-garch")
@dataclass(frozen=True, repr=False)
class RealizedGARCH(VolatilityModel):
    """GARCH in logarithms that is driven by the realized variance x, and explains it too.

    ln h_t = omega + beta ln h_(t-1) + gamma ln x_(t-1), and
    ln x_t = xi + phi ln h_t + tau1 z_t + tau2 (z_t² - 1) + u_t.

    Example:
        >>> params = dict(mu=0, omega=0.1, beta=0.55, gamma=0.4, xi=-0.25, phi=1, tau1=-0.1, tau2=0.1, sigma_u=0.4)
        >>> returns = tv.RealizedGARCH().simulate(params, 2000, seed=0)
        >>> realized = tv.RealizedGARCH().simulate(params, 2000, seed=0, what="realized")
        >>> tv.RealizedGARCH().fit(returns, realized=realized).params[["beta", "gamma"]].round(2)
           beta  gamma
        0  0.54   0.42

    u is normal with the standard deviation `sigma_u`. The likelihood is that of the returns and ln x together.
    0 ≤ beta ≤ 1 and gamma ≥ 0.

    References:
        Hansen, Huang and Shek (2012), Realized GARCH: a joint model for returns and realized measures of volatility.
        Journal of Applied Econometrics.
    """

    _takes_realized = True

    def variance_parameters(self) -> list[Parameter]:
        return [
            Parameter("omega", (-0.1, -0.02)),
            Parameter("beta", (0.55, 0.9), 0.0, 1.0),
            Parameter("gamma", (0.4, 0.08), 0.0),
            Parameter("xi", (0.2, 0.0)),
            Parameter("phi", 1.0),
            Parameter("tau1", 0.0),
            Parameter("tau2", 0.05),
            Parameter("sigma_u", 0.5, 1e-3, 100.0, warp=0),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """Here h is the log of the variance, and e that of the realized variance."""
        return p.omega + p.beta * h + p.gamma * e

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return self.recursion(p.xi + p.phi * h, h, p)

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        return self.expected(s2.log(), p)

    def to_variance(self, h: Tensor, p: Values) -> Tensor:
        return h.exp()

    def _exact_variances(self, recursion: GARCHRecursion, state: Values, c: Values, future: Sample) -> Tensor | None:
        """E h = exp(E ln h) Π E exp(r_j (tau1 z + tau2 (z² - 1) + u)), over the responses r_j to each shock.

        Under heavier tails those factors are infinite, so their values for a normal z stand in.
        """
        mean_log = recursion.run_ahead(self.expected, state.pending, c, future)
        lags = torch.arange(len(mean_log) - 1, device=mean_log.device)[:, None, None]
        response = c.gamma * (c.beta + c.gamma * c.phi) ** lags
        scale = 1 - 2 * response * c.tau2
        convexity = (response**2 * (c.tau1**2 / scale + c.sigma_u**2) - scale.log()) / 2 - response * c.tau2
        return torch.exp(torch.cat([mean_log[:1], mean_log[1:] + convexity.cumsum(0)]))

    def _equation(self) -> Equation:
        return replace(super()._equation(), is_log=True, reverts=False)

    def _h_unit(self, p: Values, summary: Values) -> Tensor:
        return torch.ones_like(summary.scale)

    def _variance_space(self) -> Space:
        origins = {
            "omega": lambda p, summary: (1 - p.beta) * 2 * summary.scale.log() - p.gamma * summary.log_realized,
            "xi": lambda p, summary: summary.log_realized - p.phi * 2 * summary.scale.log(),
        }
        return replace(super()._variance_space(), origins=origins)

    def _recursion(self) -> GARCHRecursion:
        return self._recursion_of(RealizedGARCHRecursion)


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
        return not self.density.has_power_tails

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

"""Models that are given the realized variance beside the returns."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.base.series_model import SeriesModel
from torchvol.core import Dynamics, Guard, Parameter, Sample, SearchPlan, Space, Values
from torchvol.core.plan import Remark
from torchvol.errors import check_choice, check_count
from torchvol.models.garch.base import VolatilityModel
from torchvol.models.garch.recursion import Equation, GARCHRecursion
from torchvol.models.realized.garch import RealizedGARCHRecursion
from torchvol.models.realized.har import HARRecursion, har_space

_LONGEST_SPAN = 260
_INTEGRATED = "The persistence has reached 1, so shocks never fade, and far forecasts are not to be trusted"


@register("realized-garch")
@dataclass(frozen=True, repr=False)
class RealizedGARCH(VolatilityModel):
    """ln h_t = omega + beta ln h_(t-1) + gamma ln x_(t-1), with x the realized variance.

    ln x_t = xi + phi ln h_t + tau1 z_t + tau2 (z_t² - 1) + u_t, where u is normal with the standard deviation
    `sigma_u`. The likelihood is that of the returns and ln x together. 0 ≤ beta ≤ 1 and gamma ≥ 0.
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


@register({"har": {}, "log-har": {"log": True}})
@dataclass(frozen=True, repr=False)
class HAR(SeriesModel):
    """x_t = const + mean1 x_(t-1) + mean5 (the mean of the last 5) + ... + an error of variance `sigma2`.

    x is the realized variance, whose likelihood this is, and its forecast is the variance of the return. The returns'
    mean is not among the parameters. The lags' coefficients add up to at most 1. `dist`, `ar` and `startup` must
    keep their defaults.

    Options:
        lags: The spans of the means.
        log: Model ln x, by the means of ln x. The variance is still in levels.
    """

    _regressors = ("variance_x",)
    _takes_realized = True

    lags: Sequence[int] = (1, 5, 22)
    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("log", self.log, (True, False))
        spans: list[Any] = [self.lags] if isinstance(self.lags, numbers.Number | str) else list(self.lags)
        for span in spans:
            check_count("each of lags", span, 1, _LONGEST_SPAN)
        if not spans or len(set(spans)) < len(spans):
            raise ValueError(f"lags must be different spans, such as (1, 5, 22), not {self.lags!r}")
        object.__setattr__(self, "lags", tuple(sorted(map(int, spans))))
        if (self.dist, self.ar, self.startup) != ("normal", 0, "sample"):
            raise ValueError(
                "HAR's likelihood is that of the realized variance alone; leave out dist, ar and startup. "
                "For a value at risk with heavy tails, use shocks='empirical'"
            )

    def _assemble(self) -> Dynamics:
        spans = tuple(self.lags)
        space = har_space(spans, self._variance_x_names)
        recursion = HARRecursion(self._key, space, *self._shared_parts, spans, self.log)

        def is_integrated(p: Values, summary: Values) -> Tensor:
            return torch.stack([p[f"mean{span}"] for span in spans]).sum(0) > 1 - 1e-9

        remarks = [Remark(_INTEGRATED, is_integrated, is_edge=True)]
        plan = SearchPlan(1, space.declared_starts, remarks=remarks, is_solved=True)
        return Dynamics(self, recursion, plan, recursion, Guard())

"""What the filter feeds back into the mean: past residuals, and the variance itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.core import Parameter, Space, Substitution, Values, space_of
from torchvol.engine.linalg import dot

# Each form of the variance, with the power of the data's scale that its coefficient has.
FORMS: dict[str, tuple[Callable[[Tensor], Tensor], int]] = {
    "vol": (torch.sqrt, 0),
    "var": (torch.clone, -1),
    "log": (torch.log, 1),
}
_MOST_PARTIAL = 0.9999


@dataclass(frozen=True)
class MeanTerms:
    """Adds Σ ma_i e_(t-i) + kappa g(h_t) to the mean. The state's `shocks` (B, ma) hold the last e, newest first."""

    ma: int = 0
    in_mean: str | None = None
    premium_name: str = "kappa"

    @property
    def space(self) -> Space:
        """The search is in partial autocorrelations, which keeps the moving average invertible."""
        bounds = (-_MOST_PARTIAL, _MOST_PARTIAL)
        everywhere = (-torch.inf, torch.inf) if self.ma > 1 else (-1.0, 1.0)
        lags = [Parameter(f"ma{lag + 1}", 0.0, *bounds, group="ma", domain=everywhere) for lag in range(self.ma)]
        premium = (
            [Parameter(self.premium_name, 0.0, power=FORMS[self.in_mean][1], group="kappa")] if self.in_mean else []
        )
        constraints = [Substitution(_from_partial, _to_partial)] if self.ma > 1 else []
        return space_of([*lags, *premium], *constraints)

    def simulation_start(self, like: Tensor) -> Values:
        return Values(shocks=like.new_zeros(len(like), self.ma)) if self.ma else Values()

    def moving_average(self, state: Values, c: Values) -> Tensor | float:
        """(B, 1): the moving average."""
        return dot(c.ma, state.shocks)[:, None] if self.ma else 0.0

    def premium(self, variance: Tensor, c: Values) -> Tensor:
        """(B, 1): kappa g(h)."""
        return c.kappa * FORMS[self.in_mean][0](variance) if self.in_mean else torch.zeros_like(variance)

    def premium_of_units(self, scale: Tensor, c: Values) -> Tensor:
        """(B, 1): the part of kappa ln h that is only the data's units, and that `mu` takes up.

        The units are the power of ten nearest the scale, so this is 0 for daily returns in percent.
        """
        digits = (scale.log() / math.log(10) + 0.5).floor()
        return c.kappa * (2 * math.log(10) * digits)[:, None]

    def after_shock(self, state: Values, e: Tensor) -> Values:
        return Values(shocks=torch.cat([e, state.shocks[:, :-1]], -1)) if self.ma else Values()


def _from_partial(g: Values) -> dict[str, Tensor]:
    """Durbin and Levinson's recursion."""
    coefficients = g.ma[:, :1]
    for partial in g.ma[:, 1:, None].unbind(1):
        coefficients = torch.cat([coefficients + partial * coefficients.flip(-1), partial], -1)
    return {"ma": coefficients}


def _to_partial(g: Values) -> dict[str, Tensor]:
    coefficients = g.ma
    partials = list[Tensor]()
    while coefficients.shape[1]:
        last = coefficients[:, -1:].clamp(-_MOST_PARTIAL, _MOST_PARTIAL)
        earlier = coefficients[:, :-1]
        coefficients = (earlier - last * earlier.flip(-1)) / (1 - last**2)
        partials = [last, *partials]
    return {"ma": torch.cat(partials, -1)}

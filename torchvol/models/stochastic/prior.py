"""Priors for the Gibbs sampler."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Literal

from torch import Tensor

from torchvol.core import Values
from torchvol.errors import argument

PriorName = Literal["default", "stochvol", "ksc", "paper"]


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Independent priors for `sample`. The defaults are proper and don't depend on the data's units.

    Example:
        >>> tv.Prior(phi=(20.0, 1.5)).phi
        (20.0, 1.5)

    Args:
        log_var: (mean, sd) of a normal for the lowest level. A mean of None is the log of the data's mean square.
        gap: (mean, sd) of a normal, cut at 0, for each step up to the next level.
        phi: (a, b) of a beta for (phi + 1) / 2.
        phi_normal: (mean, sd) of a normal cut at ±1, in place of the beta.
        sigma_scale: sigma² ~ sigma_scale × χ²(1).
        sigma_inverse_gamma: (shape, scale) of an inverse gamma for sigma², in place of the χ².
        leaving: (a, b) of a beta for the chance of leaving a regime. The other regimes share a equally.
        nu_rate: Of an exponential for nu - 2.
        rho: (a, b) of a beta for (rho + 1) / 2.
    """

    log_var: tuple[float | None, float] = (None, 10.0)
    gap: tuple[float, float] = (1.0, 2.0)
    phi: tuple[float, float] = (5.0, 1.5)
    phi_normal: tuple[float, float] | None = None
    sigma_scale: float = 1.0
    sigma_inverse_gamma: tuple[float, float] | None = None
    leaving: tuple[float, float] = (1.0, 9.0)
    nu_rate: float = 0.1
    rho: tuple[float, float] = (4.0, 4.0)

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            if value is None and name in ("phi_normal", "sigma_inverse_gamma"):
                continue
            pair = (value, value) if name in ("sigma_scale", "nu_rate") else value
            is_normal = name in ("log_var", "gap", "phi_normal")
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ValueError(f"the prior's {name} must be a pair of numbers, not {value!r}")
            first = 0.0 if pair[0] is None and name == "log_var" else pair[0]
            finite = all(isinstance(number, numbers.Real) and math.isfinite(number) for number in (first, pair[1]))
            if not finite or pair[1] <= 0 or (first <= 0 and not is_normal):
                wanted = "a mean and a positive sd" if is_normal else "positive"
                raise ValueError(f"the prior's {name} must be {wanted}, not {value!r}")

    @classmethod
    def named(cls, name: PriorName) -> "Prior":
        """The prior whose `name` is "default", "stochvol", "ksc" or "paper".

        Example:
            >>> tv.Prior.named("ksc").sigma_inverse_gamma
            (2.5, 0.025)
        """
        if name not in _PUBLISHED:
            raise ValueError(
                f"{argument('prior', quoted=False)} must be a Prior or one of {', '.join(map(repr, _PUBLISHED))}, "
                f"not {name!r}"
            )
        return _PUBLISHED[name]

    def terms(self, typical_log_var: Tensor) -> Values:
        """(B, 1) numbers for one general form, so that every prior runs the same kernel.

        p(σ²) ∝ (σ²)^(power - 1) exp(-inverse / σ² - rate σ²), and φ has both a beta and a normal factor.
        """
        shape, scale = self.sigma_inverse_gamma or (-0.5, 0.0)
        phi_mean, phi_sd = self.phi_normal or (0.0, math.inf)
        phi_up, phi_down = (1.0, 1.0) if self.phi_normal else self.phi
        numbers = {
            **{"level_precision": self.log_var[1] ** -2, "gap_mean": self.gap[0], "gap_precision": self.gap[1] ** -2},
            **{"phi_up": phi_up, "phi_down": phi_down, "phi_mean": phi_mean, "phi_precision": phi_sd**-2},
            **{"power": -shape, "inverse": scale, "rate": 0.0 if self.sigma_inverse_gamma else 0.5 / self.sigma_scale},
            **{"leave": self.leaving[0], "stay": self.leaving[1]},
            **{"nu_rate": self.nu_rate, "rho_up": self.rho[0], "rho_down": self.rho[1]},
        }
        centre = typical_log_var[:, None]
        level_mean = centre if self.log_var[0] is None else centre.new_full(centre.shape, self.log_var[0])
        return Values(
            {name: centre.new_full(centre.shape, value) for name, value in numbers.items()}, level_mean=level_mean
        )


_PUBLISHED = {
    "default": Prior(),
    # Kastner's EUR/USD example, for decimal returns.
    "stochvol": Prior(log_var=(-10.0, 1.0), phi=(20.0, 1.1), sigma_scale=0.1),
    # Kim, Shephard and Chib, whose level is diffuse.
    "ksc": Prior(log_var=(None, 100.0), phi=(20.0, 1.5), sigma_inverse_gamma=(2.5, 0.025)),
    # The regime-switching T-bill study, with a proper stand-in for its improper prior on σ².
    "paper": Prior(
        log_var=(0.0, 50.0),
        gap=(1.0, 50.0),
        phi_normal=(0.0, 1.0),
        sigma_inverse_gamma=(0.001, 0.001),
        leaving=(1.0, 4.0),
    ),
}

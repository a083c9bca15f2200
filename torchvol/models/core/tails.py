"""Exact value at risk and expected shortfall of a one-step prediction. PyTorch has no t or gamma quantile."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import special

Array = np.ndarray


def is_upper(level: float) -> bool:
    """Whether a level asks about the upper tail. It is also what a confidence level, given by mistake, looks like."""
    return level >= 0.9


class _Tail(Protocol):
    def quantile(self, level: Array) -> Array: ...

    def cdf(self, z: Array) -> Array: ...

    def mean_below(self, z: Array) -> Array:
        """E[Z; Z ≤ z]."""


class _Normal:
    def __init__(self, c: dict[str, Array]) -> None: ...

    def quantile(self, level: Array) -> Array:
        return special.ndtri(level)

    def cdf(self, z: Array) -> Array:
        return special.ndtr(z)

    def mean_below(self, z: Array) -> Array:
        return -np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


class _SkewT:
    """w = a + b z is a unit-variance t, stretched on each side of 0. With no skew it is the plain t."""

    def __init__(self, c: dict[str, Array]) -> None:
        self.nu, self.skew = c["nu"], c.get("skew", 0.0)
        self.a, self.b = c.get("skew_shift", 0.0), c.get("skew_scale", 1.0)
        self.peak = np.exp(c["log_peak"]) / self.b
        self.to_unit = np.sqrt((self.nu - 2) / self.nu)

    def _side(self, above: Array) -> Array:
        return 1 + np.where(above, self.skew, -self.skew)

    def quantile(self, level: Array) -> Array:
        beyond_mode = level - (1 - self.skew) / 2
        stretch = self._side(beyond_mode > 0)
        return (stretch * self.to_unit * special.stdtrit(self.nu, 0.5 + beyond_mode / stretch) - self.a) / self.b

    def cdf(self, z: Array) -> Array:
        w = self.a + self.b * z
        stretch = self._side(w > 0)
        tail = stretch * special.stdtr(self.nu, -np.abs(w) / stretch / self.to_unit)
        return np.where(w > 0, 1 - tail, tail)

    def mean_below(self, z: Array) -> Array:
        w = self.a + self.b * z
        stretch, nu = self._side(w > 0), self.nu
        tail = stretch**2 * self.peak * (nu - 2) / (nu - 1) * (1 + (w / stretch) ** 2 / (nu - 2)) ** ((1 - nu) / 2)
        return (np.where(w > 0, self.a, 0.0) - tail - self.a * self.cdf(z)) / self.b


class _GED:
    def __init__(self, c: dict[str, Array]) -> None:
        self.nu, self.width = c["nu"], c["tail_rate"] ** -0.5

    def quantile(self, level: Array) -> Array:
        size = special.gammainccinv(1 / self.nu, 2 * np.minimum(level, 1 - level)) ** (1 / self.nu)
        return np.sign(level - 0.5) * self.width * size

    def cdf(self, z: Array) -> Array:
        tail = special.gammaincc(1 / self.nu, np.abs(z / self.width) ** self.nu) / 2
        return np.where(z > 0, 1 - tail, tail)

    def mean_below(self, z: Array) -> Array:
        mean_size = self.width * np.exp(special.gammaln(2 / self.nu) - special.gammaln(1 / self.nu))
        return -mean_size / 2 * special.gammaincc(2 / self.nu, np.abs(z / self.width) ** self.nu)


_TAILS: dict[str, Callable[..., _Tail]] = {"normal": _Normal, "t": _SkewT, "skewt": _SkewT, "ged": _GED}


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def mixture_tail(
    dist: str, c: dict[str, Array], weights: Array, means: Array, variances: Array, level: float
) -> tuple[Array, Array]:
    """The (B,) quantile at `level` of a mixture with (B, components) parts, and the mean beyond it.

    Beyond is below, or for an upper level, above. A variance that is not positive gives NaN.
    """
    tail = _TAILS[dist](c)
    spread = np.sqrt(variances)
    separate = means + spread * tail.quantile(np.asarray(level))
    # The mixture's quantile lies between those of its components.
    low, high = separate.min(-1, keepdims=True), separate.max(-1, keepdims=True)
    for _ in range(52 if weights.shape[1] > 1 else 0):
        middle = (low + high) / 2
        is_below = (weights * tail.cdf((middle - means) / spread)).sum(-1, keepdims=True) < level
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    z = (high - means) / spread
    below = (weights * (means * tail.cdf(z) + spread * tail.mean_below(z))).sum(-1)
    return high[:, 0], ((weights * means).sum(-1) - below) / (1 - level) if is_upper(level) else below / level

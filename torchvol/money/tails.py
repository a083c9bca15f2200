"""Value at risk, expected shortfall and their contributions, from weighted paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# The contributions to the value at risk are averaged over the paths within this share of the level, on either side.
_BANDWIDTH = 0.5


@dataclass(frozen=True)
class WeightedGains:
    """A book's gains in rising order. `below` is the probability of the paths before each."""

    order: np.ndarray
    gains: np.ndarray
    weights: np.ndarray
    below: np.ndarray

    @classmethod
    def of(cls, gains: np.ndarray, weights: np.ndarray) -> "WeightedGains":
        order = gains.argsort()
        weights = weights[order] / weights.sum()
        return cls(order, gains[order], weights, weights.cumsum() - weights)

    def value_at_risk(self, level: float) -> float:
        # A level that a path's weight reaches but for rounding must not take one path more.
        return float(self.gains[self.below.searchsorted(level * (1 - 1e-9)) - 1])

    def shortfall(self, level: float) -> float:
        return float(self._in_tail(level) @ self.gains)

    def _in_tail(self, level: float) -> np.ndarray:
        """Each path's share of the tail. The last one in it counts in part."""
        return (level - self.below).clip(0, self.weights) / level

    def contributions(self, by_asset: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """From each asset's gains (paths, assets): its part in the value at risk, and in the shortfall.

        They are its mean gains on the paths near the quantile, and on those beyond it.
        """
        distance = np.abs(self.below + self.weights / 2 - level)
        reach = max(_BANDWIDTH * level, 2 * distance.min())
        near = self.weights * (1 - distance / reach).clip(0)
        shares = np.zeros((2, len(near)))
        shares[:, self.order] = near / near.sum(), self._in_tail(level)
        of_var, of_es = shares @ by_asset
        # The mean near the quantile is not quite the quantile.
        sizes = np.abs(of_var)
        if sizes.any():
            of_var += (self.value_at_risk(level) - of_var.sum()) * sizes / sizes.sum()
        return of_var, of_es


def simulation_errors(gains: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """(levels, 2) the standard errors of both figures, from their spread over the independent groups of `weights`."""
    groups = [WeightedGains.of(*group) for group in zip(gains.reshape(weights.shape), weights, strict=True)]
    figures = [[(group.value_at_risk(level), group.shortfall(level)) for level in levels] for group in groups]
    return np.std(figures, axis=0, ddof=1) / np.sqrt(len(groups))

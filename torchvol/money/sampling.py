"""Importance sampling of a book's bad paths, and the figures that those weighted paths give.

A book's gain hangs mostly on one normal shock a day and on that day's common scale. Many candidate paths of just those
two are cheap to draw. They are sorted by a rough measure of the loss, and cut into strata that are small among the
worst and large elsewhere. One path of each stratum is then drawn for all assets, and weighs as much as its stratum. A
poor measure only makes the result noisier, and never biased.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchvol.forecasting.tails import tail_of_ordered, tail_shares

# The share of the paths that is spread evenly over the candidates. The others thin out like 1 / (rank + _KNEE).
_EVEN_SHARE = 0.35
_KNEE = 0.002
# Of the rough measure's own variance, which follows the shocks as a GARCH would.
_REACTION = 0.1

# The contributions to the value at risk are averaged over the paths within this share of the level, on either side.
_BANDWIDTH = 0.5


@dataclass(frozen=True)
class Draws:
    """Paths in independent groups of equal size, from whose differences the error of simulation is told.

    Attributes:
        normal, scale: (steps, paths), whose product is the book's standardized shock.
        rows: (steps, paths) the past days that those shocks are, if they are empirical.
        weights: (groups, paths in each). Each group's add up to 1.
    """

    normal: np.ndarray
    scale: np.ndarray
    rows: np.ndarray | None
    weights: np.ndarray


@dataclass(frozen=True)
class Sampling:
    """The `paths` and the `candidates` are those of each group. The losses to care for are those at the `horizons`."""

    horizons: tuple[int, ...]
    groups: int
    paths: int
    candidates: int
    seed: int


@functools.lru_cache(4)
def model_draws(nu: float | None, sampling: Sampling) -> Draws:
    """Under a normal law, or a t with these degrees of freedom. A backtest's origins share them."""

    def candidates(generator: np.random.Generator, shape: tuple[int, int]) -> list[np.ndarray]:
        normal = generator.standard_normal(shape)
        return [normal, np.ones(shape) if nu is None else np.sqrt((nu - 2) / generator.chisquare(nu, shape))]

    (normal, scale), weights = _selected(candidates, sampling)
    return Draws(normal, scale, None, weights)


def empirical_draws(shocks: np.ndarray, sampling: Sampling) -> Draws:
    """Draws from the book's standardized shock on each past day. One step takes every day once, and so is exact."""
    if sampling.horizons == (1,):
        rows = np.tile(np.arange(len(shocks)), sampling.groups)[None]
        return Draws(shocks[rows], np.ones(rows.shape), rows, np.full((sampling.groups, len(shocks)), 1 / len(shocks)))

    def candidates(generator: np.random.Generator, shape: tuple[int, int]) -> list[np.ndarray]:
        rows = generator.integers(len(shocks), size=shape)
        return [shocks[rows], np.ones(shape), rows]

    (normal, scale, rows), weights = _selected(candidates, sampling)
    return Draws(normal, scale, rows, weights)


def _selected(
    candidates: Callable[[np.random.Generator, tuple[int, int]], list[np.ndarray]], sampling: Sampling
) -> tuple[list[np.ndarray], np.ndarray]:
    generator = np.random.default_rng([sampling.seed, 1])
    edges = _strata(sampling.candidates, sampling.paths)
    sizes = np.diff(edges)
    groups = []
    for _ in range(sampling.groups):
        drawn = candidates(generator, (max(sampling.horizons), sampling.candidates))
        worst_first = _rough_outcome(drawn[0] * drawn[1], sampling.horizons).argsort()
        chosen = worst_first[edges[:-1] + generator.integers(sizes)]
        groups.append([values[:, chosen] for values in drawn])
    weights = np.tile(sizes / sampling.candidates, (sampling.groups, 1))
    return [np.concatenate(parts, 1) for parts in zip(*groups, strict=True)], weights


def _strata(candidates: int, paths: int) -> np.ndarray:
    """(paths + 1,) the ranks at which they begin and end. None is empty."""
    rank = np.append(0, np.geomspace(1e-6, 1, 2000))
    share_of_paths = _EVEN_SHARE * rank + (1 - _EVEN_SHARE) * np.log1p(rank / _KNEE) / np.log1p(1 / _KNEE)
    beyond_one_each = np.interp(np.linspace(0, 1, paths + 1), share_of_paths, rank) * (candidates - paths)
    return np.arange(paths + 1) + beyond_one_each.round().astype(int)


def _rough_outcome(shocks: np.ndarray, horizons: tuple[int, ...]) -> np.ndarray:
    """(candidates,) the worst standardized sum at any of the horizons."""
    total = np.zeros(shocks.shape[1])
    variance = np.ones_like(total)
    worst = np.full_like(total, np.inf)
    for days, shock in enumerate(shocks, 1):
        move = np.sqrt(variance) * shock
        total += move
        variance += _REACTION * (move**2 - variance)
        if days in horizons:
            worst = np.minimum(worst, total / np.sqrt(days))
    return worst


@dataclass(frozen=True)
class WeightedGains:
    """A book's `gains` in rising order, with their probabilities as `weights`. `order` has the number of each path."""

    order: np.ndarray
    gains: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, gains: np.ndarray, weights: np.ndarray) -> "WeightedGains":
        order = gains.argsort()
        return cls(order, gains[order], weights[order] / weights.sum())

    def tail(self, level: float) -> list[float]:
        """The value at risk and the shortfall."""
        return tail_of_ordered(torch.from_numpy(self.gains), torch.from_numpy(self.weights), level).tolist()

    def contributions(self, by_asset: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """From each asset's gains (paths, assets): its part in the value at risk, and in the shortfall.

        They are its mean gains on the paths near the quantile, and on those beyond it.
        """
        distance = np.abs(self.weights.cumsum() - self.weights / 2 - level)
        reach = max(_BANDWIDTH * level, 2 * distance.min())
        near = self.weights * (1 - distance / reach).clip(0)
        shares = np.zeros((2, len(near)))
        shares[:, self.order] = near / near.sum(), tail_shares(torch.from_numpy(self.weights), level).numpy()
        of_var, of_es = shares @ by_asset
        # The mean near the quantile is not quite the quantile.
        sizes = np.abs(of_var)
        if sizes.any():
            of_var += (self.tail(level)[0] - of_var.sum()) * sizes / sizes.sum()
        return of_var, of_es


def simulation_errors(gains: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """(levels, 2) the standard errors of both figures, from their spread over the independent groups of `weights`."""
    groups = [WeightedGains.of(*group) for group in zip(gains.reshape(weights.shape), weights, strict=True)]
    figures = [[group.tail(level) for level in levels] for group in groups]
    return np.std(figures, axis=0, ddof=1) / np.sqrt(len(groups))

"""How far a sampler's draws can be trusted. Draws are (..., chains, draws)."""

import numpy as np


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., draws.shape[-1] - half :]], -2)


def _variances(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and an estimate of the posterior's that also counts their disagreement."""
    length = halves.shape[-1]
    within = halves.var(-1, ddof=1).mean(-1)
    return within, within * (length - 1) / length + halves.mean(-1).var(-1, ddof=1)


def split_rhat(draws: np.ndarray) -> np.ndarray:
    """Near 1 when the halves of all chains agree."""
    if draws.shape[-1] < 4:
        return np.full(draws.shape[:-2], np.nan)
    within, overall = _variances(_halves(draws))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(overall / within)


def autocovariance(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[-1]
    spectrum = np.fft.rfft(draws - draws.mean(-1, keepdims=True), 2 * length)
    return np.fft.irfft(np.abs(spectrum) ** 2)[..., :length] / length


def effective_size(draws: np.ndarray) -> np.ndarray:
    """Over all chains, with autocorrelations summed by Geyer's initial monotone sequence."""
    if draws.shape[-1] < 4:
        return np.full(draws.shape[:-2], np.nan)
    halves = _halves(draws)
    within, overall = _variances(halves)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within[..., None] - autocovariance(halves).mean(-2)) / overall[..., None]
    correlation[..., 0] = np.where(np.isfinite(within), 1.0, np.nan)
    pairs = correlation[..., : correlation.shape[-1] - 1 : 2] + correlation[..., 1::2]
    total = halves.shape[-1] * halves.shape[-2]
    return total / np.maximum(2 * np.minimum.accumulate(pairs, -1).clip(0).sum(-1) - 1, 1 / np.log10(total))


def batch_means_error(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of the mean, from batches of draws^(2/3), which outlast slow mixing better than √draws."""
    size = max(1, int(draws.shape[-1] ** (2 / 3)))
    count = draws.shape[-1] // size
    means = draws[..., : count * size].reshape(*draws.shape[:-2], -1, size).mean(-1)
    return (
        means.std(-1, ddof=1) / np.sqrt(means.shape[-1]) if means.shape[-1] > 1 else np.full(draws.shape[:-2], np.nan)
    )

"""The Kalman filter as a step, with missing observations and state-dependent noise, and its smoother.

    X_(t+1) = drift + transition X_t + V,   Cov V = state_noise + Σ_k noise_slopes[k] X_(t,k)
    Y_t = intercept + loadings X_t + ε,     Cov ε = diag(noise), or noise_matrix

The state is the predicted `mean` (B, n) and `covariance` (B, n, n). `c` holds the terms named above.
"""

import torch
from torch import Tensor

from torchvol.core import LOG_2PI, Values
from torchvol.engine.linalg import cholesky, dot, in_batches, solve_lower
from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows


def observe(mean: Tensor, covariance: Tensor, c: Values) -> tuple[Tensor, Tensor]:
    """The mean and variance, each (..., M), of intercept + loadings X."""
    return c.intercept + dot(c.loadings, mean[..., None, :]), dot(c.loadings @ covariance, c.loadings)


def noise_variances(c: Values) -> Tensor:
    return c.noise_matrix.diagonal(dim1=-2, dim2=-1) if "noise_matrix" in c else c.noise


def with_whitening(c: Values) -> Values:
    """For data with no holes, a full noise matrix is factored once and not at every step."""
    return Values(c | _whitening(c.noise_matrix, c.loadings)) if "noise_matrix" in c else c


def _whitening(noise_matrix: Tensor, loadings: Tensor) -> Values:
    root = cholesky(noise_matrix)
    white_loadings = solve_lower(root[:, None], loadings.mT).mT
    return Values(noise_root=root, white_loadings=white_loadings, log_root=root.diagonal(dim1=1, dim2=2).log().sum(-1))


def absorb(state: Values, y: Tensor, c: Values, *, nonnegative: bool, has_holes: bool) -> tuple[Values, Tensor]:
    """The filtered state and the row's log density. NaN elements of y (B, M) drop out.

    Elements are taken in one at a time, so the cost is linear in M and no matrix is inverted.
    """
    present = ~y.isnan() if has_holes else torch.ones_like(y, dtype=torch.bool)
    mask = present.to(y.dtype)
    centred = torch.where(present, y, 0.0) - c.intercept
    loadings = c.loadings
    noise = c.get("noise", torch.ones_like(y))
    loglik = -0.5 * LOG_2PI * mask.sum(-1)
    if "noise_matrix" in c:
        white = c
        if "noise_root" not in c:
            noise_matrix = c.noise_matrix * mask[:, None] * mask[:, :, None] + torch.diag_embed(1 - mask)
            white = _whitening(noise_matrix, loadings)
        centred = solve_lower(white.noise_root, centred)
        loadings = white.white_loadings
        loglik = loglik - white.log_root

    mean = state.mean
    covariance = state.covariance
    for element in range(y.shape[1]):
        z = loadings[:, element]
        cross = dot(covariance, z[:, None])
        variance = torch.where(present[:, element], dot(z, cross) + noise[:, element], 1.0)
        precision = mask[:, element] / variance
        surprise = centred[:, element] - dot(z, mean)
        mean = mean + cross * (precision * surprise)[:, None]
        covariance = covariance - cross[:, None] * cross[:, :, None] * precision[:, None, None]
        loglik = loglik - 0.5 * (variance.log() + precision * surprise**2)
    return Values(mean=mean.clamp(min=0) if nonnegative else mean, covariance=covariance), loglik


def advance(filtered: Values, c: Values) -> Values:
    """The state one step on."""
    covariance = c.transition @ filtered.covariance @ c.transition.mT + c.state_noise
    if "noise_slopes" in c:
        covariance = covariance + (c.noise_slopes * filtered.mean[:, :, None, None]).sum(1)
    # Mirroring keeps it exactly symmetric, and lets the compiler skip the upper half.
    covariance = covariance.tril() + covariance.tril(-1).mT
    return Values(mean=c.drift + dot(c.transition, filtered.mean[:, None]), covariance=covariance)


def project(state: Values, c: Values, windows: Windows, backend: str) -> Values:
    """The state's `mean` and `covariance` at each future step, starting with the one given."""
    return scan_windows(_project_step, state, None, c, windows, backend=backend, key=_project_step)[1]


def _project_step(state: Values, row: None, c: Values) -> tuple[Values, Values]:
    return advance(state, c), state


def smooth(filtered: Values, following: Values, c: Values, windows: Windows, backend: str) -> Values:
    """Rauch, Tung and Striebel's pass over (steps, B, ...) filtered states and the predictions made from them."""
    # At unit diagonal, a pseudo-inverse drops only the directions that truly have no noise.
    variances = following.covariance.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(variances > 0, variances, 1.0).rsqrt()
    scales = scale[..., None] * scale[..., None, :]
    scaled = (following.covariance * scales).nan_to_num().flatten(0, 1)
    inverse = in_batches(torch.linalg.pinv, scaled, hermitian=True, rtol=1e-13).view_as(scales) * scales
    rows = (filtered, following, filtered.covariance @ c.transition.mT @ inverse)
    last = (windows.length - 1).clamp(min=0), torch.arange(len(windows), device=windows.length.device)
    beyond = Values({name: values[last] for name, values in following.items()})
    return scan_windows(_smooth_step, beyond, rows, None, windows, backend=backend, reverse=True, key=_smooth_step)[1]


def _smooth_step(later: Values, row: tuple[Values, Values, Tensor], _: None) -> tuple[Values, Values]:
    filtered, predicted, gain = row
    mean = filtered.mean + dot(gain, (later.mean - predicted.mean)[:, None])
    covariance = filtered.covariance + gain @ (later.covariance - predicted.covariance) @ gain.mT
    return Values(mean=mean, covariance=covariance), Values(mean=mean, covariance=covariance)

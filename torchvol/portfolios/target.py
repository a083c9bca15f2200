"""The matrix S that correlations revert to."""

import torch
from torch import Tensor

from torchvol.models.correlation.recursion import diagonal, unit_diagonal

# Two series with fewer rows in common have no correlation of their own.
FEWEST_SHARED = 20
# With more series than this share of the rows, the sample's matrix is too noisy to use as it is.
_CROWDED = 0.25
_LEAST_EIGENVALUE = 1e-6


def pairwise(products: Tensor, squares: Tensor, counts: Tensor) -> Tensor:
    """(..., n, n) zᵀz / T, with each correlation from the rows that its two series share.

    `squares[i, j]` sums z_i², and `counts` the rows, where both i and j are present.
    """
    size = (diagonal(squares) / diagonal(counts)).sqrt()
    return products * (squares * squares.mT).rsqrt() * (size[..., None] * size[..., None, :])


def target_of(z: Tensor) -> tuple[Tensor, float]:
    """A positive definite (n, n) S from (T, n) residuals with NaN for those missing, and how far it was shrunk.

    It is shrunk toward equal correlations, which leaves the risk of a broad long portfolio as it is.
    """
    series, sample = z.shape[1], z.T @ z / len(z)
    counts = torch.full_like(sample, len(z))
    if diagonal(sample).isnan().any():
        present, z = (~z.isnan()).double(), z.nan_to_num()
        sample = pairwise(z.T @ z, (z**2).T @ present, counts := present.T @ present)
    size, correlation = diagonal(sample).sqrt(), unit_diagonal(sample)
    identity = torch.eye(series, dtype=z.dtype, device=z.device)
    is_known = (counts >= FEWEST_SHARED) & correlation.isfinite() & (identity == 0)
    equal = identity + (1 - identity) * correlation[is_known].mean().nan_to_num()
    correlation, shrinkage = torch.where(is_known, correlation, equal), 0.0
    if series > _CROWDED * diagonal(counts).median() and is_known.any():
        # Ledoit and Wolf's weight: the noise in the correlations, over their distance from the equal ones.
        squares = (z / size) ** 2
        noise = ((squares.T @ squares / counts - correlation**2) / counts)[is_known].sum()
        shrinkage = float((noise / ((correlation - equal) ** 2).sum()).nan_to_num(1.0).clamp(0, 1))
        correlation = correlation + shrinkage * (equal - correlation)
    return _positive_definite(correlation) * (size[:, None] * size), shrinkage


def _positive_definite(correlation: Tensor) -> Tensor:
    """Correlations from different rows can contradict each other. No eigenvalue is trusted below the size of that."""
    margin = torch.diag_embed(_LEAST_EIGENVALUE / 2 * diagonal(correlation))
    if not torch.linalg.cholesky_ex(correlation - margin).info:
        return correlation
    values, vectors = torch.linalg.eigh(correlation)
    mended = vectors * values.clamp(min=max(_LEAST_EIGENVALUE, -float(values[0]))) @ vectors.T
    return unit_diagonal((mended + mended.T) / 2)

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


def target_of(z: Tensor, rows: Tensor, *, has_gaps: bool) -> tuple[Tensor, Tensor]:
    """A positive definite (..., n, n) S, and (...) how far it was shrunk.

    The residuals z (..., T, n) have NaN for those missing, and 0 beyond the first `rows` (...). S is shrunk toward
    equal correlations, which leaves the risk of a broad long portfolio as it is.
    """
    series = z.shape[-1]
    if has_gaps:
        is_inside = torch.arange(z.shape[-2], device=z.device)[:, None] < rows[..., None, None]
        present = (is_inside & ~z.isnan()).double()
        z = z.nan_to_num()
        counts = present.mT @ present
        sample = pairwise(z.mT @ z, (z**2).mT @ present, counts)
    else:
        counts = rows.double()[..., None, None].expand(*rows.shape, series, series)
        sample = z.mT @ z / counts
    size = diagonal(sample).sqrt()
    correlation = unit_diagonal(sample)
    identity = torch.eye(series, dtype=z.dtype, device=z.device)
    is_known = (counts >= FEWEST_SHARED) & correlation.isfinite() & (identity == 0)

    def total(values: Tensor) -> Tensor:
        return torch.where(is_known, values, 0.0).sum((-2, -1), keepdim=True)

    known = is_known.sum((-2, -1), keepdim=True)
    equal = identity + (1 - identity) * total(correlation) / known.clamp(min=1)
    correlation = torch.where(is_known, correlation, equal)
    usual_rows = diagonal(counts).median(-1).values if has_gaps else rows
    is_crowded = (series > _CROWDED * usual_rows[..., None, None]) & (known > 0)
    shrinkage = torch.zeros_like(known, dtype=z.dtype)
    if is_crowded.any():
        # Ledoit and Wolf's weight: the noise in the correlations, over their distance from the equal ones.
        squares = (z / size[..., None, :]) ** 2
        noise = total((squares.mT @ squares / counts - correlation**2) / counts)
        shrinkage = is_crowded * (noise / total((correlation - equal) ** 2)).nan_to_num(1.0).clamp(0, 1)
        correlation = correlation + shrinkage * (equal - correlation)
    return _positive_definite(correlation) * (size[..., :, None] * size[..., None, :]), shrinkage[..., 0, 0]


def _positive_definite(correlation: Tensor) -> Tensor:
    """Correlations from different rows can contradict each other. No eigenvalue is trusted below the size of that."""
    margin = torch.diag_embed(_LEAST_EIGENVALUE / 2 * diagonal(correlation))
    is_indefinite = torch.linalg.cholesky_ex(correlation - margin).info > 0
    if not is_indefinite.any():
        return correlation
    values, vectors = torch.linalg.eigh(correlation)
    floor = (-values[..., :1]).clamp(min=_LEAST_EIGENVALUE)
    mended = vectors * torch.maximum(values, floor)[..., None, :] @ vectors.mT
    return torch.where(is_indefinite[..., None, None], unit_diagonal((mended + mended.mT) / 2), correlation)

"""The matrix S that correlations revert to, and the warning for pairs that share too few rows for one of their own.

An element of S comes from its own two series, so that a portfolio's risk does not depend on assets that it doesn't
hold. That is why S is not shrunk, and why a series with gaps never changes the correlations of fuller ones.
"""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.data import label
from torchvol.models.dcc.recursion import diagonal, unit_diagonal

# Two series with fewer rows in common have no correlation of their own.
FEWEST_SHARED = 20
_LEAST_EIGENVALUE = 1e-6
# Where correlations contradict each other, no canonical correlation is left above this.
_MOST_CANONICAL = 0.9995
# A combination of series with less variance than this has its correlations with fuller series scaled down.
_NEARLY_SINGULAR = 0.05


def pairwise(products: Tensor, squares: Tensor, counts: Tensor) -> Tensor:
    """(..., n, n) zᵀz / T, with each correlation from the rows that its two series share.

    `squares[i, j]` sums z_i², and `counts` the rows, where both i and j are present.
    """
    size = (diagonal(squares) / diagonal(counts)).sqrt()
    return products * (squares * squares.mT).rsqrt() * (size[..., None] * size[..., None, :])


def target_of(z: Tensor, rows: Tensor, *, has_gaps: bool) -> Tensor:
    """A positive definite (..., n, n) S, from residuals (..., T, n) that are 0 beyond the first `rows` (...).

    With `has_gaps` there is one window, whose missing residuals are NaN.
    """
    if not has_gaps:
        sample = z.mT @ z / rows[..., None, None]
        correlation = _with_least_eigenvalue(unit_diagonal(sample).nan_to_num())
    else:
        is_inside = torch.arange(z.shape[-2], device=z.device)[:, None] < rows[..., None, None]
        present = (is_inside & ~z.isnan()).double()
        z = z.nan_to_num()
        counts = present.mT @ present
        sample = pairwise(z.mT @ z, (z**2).mT @ present, counts)
        correlation = _with_average_for_unknown(unit_diagonal(sample), counts)
        if not _is_positive_definite(correlation).all():
            square = correlation.shape[-2:]
            correlation = _reconciled(correlation.view(square), diagonal(counts).flatten()).view_as(correlation)
    size = diagonal(sample).sqrt()
    return correlation * (size[..., :, None] * size[..., None, :])


def _with_average_for_unknown(correlation: Tensor, counts: Tensor) -> Tensor:
    is_diagonal = torch.eye(counts.shape[-1], dtype=torch.bool, device=counts.device)
    is_known = (counts >= FEWEST_SHARED) & correlation.isfinite() & ~is_diagonal
    average = torch.where(is_known, correlation, 0.0).sum() / is_known.sum().clamp(min=1)
    return torch.where(is_known | is_diagonal, correlation, average)


def _is_positive_definite(correlation: Tensor) -> Tensor:
    margin = torch.diag_embed(_LEAST_EIGENVALUE / 2 * diagonal(correlation))
    return torch.linalg.cholesky_ex(correlation - margin).info == 0


def _with_least_eigenvalue(correlation: Tensor) -> Tensor:
    """The matrix is singular where a series repeats others, and with more series than rows."""
    is_sound = _is_positive_definite(correlation)
    if is_sound.all():
        return correlation
    values, vectors = torch.linalg.eigh(correlation)
    raised = vectors * values.clamp(min=_LEAST_EIGENVALUE)[..., None, :] @ vectors.mT
    return torch.where(is_sound[..., None, None], correlation, unit_diagonal((raised + raised.mT) / 2))


def _reconciled(correlation: Tensor, rows: Tensor) -> Tensor:
    """A positive definite (n, n) matrix near one whose elements come from different rows. `rows` is each series' count.

    Series join in groups of like completeness, the fullest first. Only a group's correlations with the series before it
    give way, so those among fuller series stay as they are, and so does a hedge inside the group.
    """
    missing = rows.max() - rows
    group = (missing / rows).log2().floor().nan_to_num(neginf=-64.0)
    order = group.argsort(stable=True)
    rows = rows[order]
    matrix = correlation[order][:, order]
    first = 0
    for size in group[order].unique_consecutive(return_counts=True)[1].tolist():
        before = slice(first)
        joining = slice(first, first + size)
        matrix[joining, joining] = _with_least_eigenvalue(matrix[joining, joining])
        if first:
            # The share of a series' variance that so many others would seem to explain by chance.
            chance = first * (1 / rows[joining] - 1 / rows[0])
            cross = _feasible_cross(matrix[before, before], matrix[before, joining], matrix[joining, joining], chance)
            matrix[before, joining] = cross
            matrix[joining, before] = cross.T
        first += size
    back = order.argsort()
    return _with_least_eigenvalue(matrix[back][:, back])


def _feasible_cross(fuller: Tensor, cross: Tensor, joining: Tensor, chance: Tensor) -> Tensor:
    """The (m, k) correlations between two groups, changed if they contradict those inside, (m, m) and (k, k)."""
    values, vectors = torch.linalg.eigh(fuller)
    joining_values, joining_vectors = torch.linalg.eigh(joining)
    values = values.clamp(min=_LEAST_EIGENVALUE)[:, None]
    joining_values = joining_values.clamp(min=_LEAST_EIGENVALUE)
    # Each series' correlation with each principal component of the fuller ones.
    loadings = vectors.T @ cross * values.rsqrt()
    if torch.linalg.matrix_norm(loadings @ joining_vectors * joining_values.rsqrt(), 2) < 1:
        return cross

    # A ridge takes most from the small components, where the noise is, and leaves the market and its sectors.
    def with_ridge(ridge: Tensor) -> Tensor:
        return loadings * (values / (values + ridge))

    most_explained = (1 + with_ridge(chance).square().sum(0).clamp(max=1)) / 2
    low = torch.full_like(chance, 1e-4)
    high = torch.full_like(chance, 1e4)
    for _ in range(16):
        middle = (low * high).sqrt()
        is_enough = with_ridge(middle).square().sum(0) <= most_explained
        low = torch.where(is_enough, low, middle)
        high = torch.where(is_enough, middle, high)

    trust = (joining_values / _NEARLY_SINGULAR).clamp(max=1)
    whitened = with_ridge(high) @ joining_vectors * (trust * joining_values.rsqrt())
    left, canonical, right = torch.linalg.svd(whitened, full_matrices=False)
    whitened = left * canonical.clamp(max=_MOST_CANONICAL) @ right
    return vectors @ (values.sqrt() * whitened * joining_values.sqrt()) @ joining_vectors.T


def unshared_rows(present: np.ndarray, series: pd.Index) -> list[str]:
    """A warning, if there is such a pair among those that trade at the same time. `present` is (rows, series)."""
    if present.all():
        return []
    first = present.argmax(0)
    last = len(present) - 1 - present[::-1].argmax(0)
    has_rows = present.sum(0) > 0
    is_concurrent = (first[:, None] <= last) & (last[:, None] >= first) & has_rows[:, None] & has_rows
    ones = present.astype(np.float32)
    shared = ones.T @ ones
    pairs = np.argwhere(np.triu(is_concurrent & (shared < FEWEST_SHARED), 1))
    if not len(pairs):
        return []
    one, other = pairs[0]
    note = (
        f"{label(series[one])} and {label(series[other])} share only {shared[one, other]:.0f} dates, so their "
        "correlation is not estimated: it is the average of the other pairs', or 0 if there are none"
    )
    if len(pairs) > 1:
        note += f". So it is for {len(pairs) - 1:,} more pairs"
    if min(shared[one, one], shared[other, other]) >= FEWEST_SHARED:
        note += ". If these are daily data stamped at different times or in different zones, index both by date"
    return [note]

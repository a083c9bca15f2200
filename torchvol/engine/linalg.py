"""Small dense linear algebra in elementwise ops, so that it compiles inside a step and never raises."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# cuSOLVER's batched routines are reported to fail above about 31,000 matrices.
_MOST_MATRICES = 16_384


def in_batches(factorize: Callable[..., Any], *stacks: Tensor, **options: Any) -> Any:
    """A `torch.linalg` function of (B, ...) stacks, a bounded number at a time. It does not compile."""
    cut = zip(*(stack.split(_MOST_MATRICES) for stack in stacks), strict=True)
    parts = [factorize(*part, **options) for part in cut]
    if len(parts) == 1:
        return parts[0]
    return torch.cat(parts) if isinstance(parts[0], Tensor) else tuple(map(torch.cat, zip(*parts, strict=True)))


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of (..., n, n) matrices. One that is not positive definite gives NaN."""
    size = matrix.shape[-1]
    columns = []
    for done in range(size):
        column = matrix[..., 0] / matrix[..., :1, 0].sqrt()
        matrix = matrix[..., 1:, 1:] - column[..., 1:, None] * column[..., None, 1:]
        columns.append(torch.nn.functional.pad(column, (done, 0)))
    return torch.stack(columns, -1)


def solve_lower(lower: Tensor, vector: Tensor) -> Tensor:
    """x with L x = b, for L (..., n, n) and b (..., n)."""
    solution = []
    for row in range(lower.shape[-1]):
        solution.append(vector[..., 0] / lower[..., row, row])
        vector = vector[..., 1:] - lower[..., row + 1 :, row] * solution[-1][..., None]
    return torch.stack(solution, -1)


def solve_transposed(lower: Tensor, vector: Tensor) -> Tensor:
    """x with Lᵀ x = b."""
    return solve_lower(lower.mT.flip(-1, -2), vector.flip(-1)).flip(-1)


def cholesky_solve(lower: Tensor, vector: Tensor) -> Tensor:
    """x with L Lᵀ x = b."""
    return solve_transposed(lower, solve_lower(lower, vector))

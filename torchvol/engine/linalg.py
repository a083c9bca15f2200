"""Small dense linear algebra in elementwise ops, so that it compiles inside a step and never raises."""

import torch
from torch import Tensor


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

"""Each problem's Hessian, from differences of gradients, and a positive definite form of it to precondition L-BFGS."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvol.engine.linalg import solve_lower, solve_transposed

# A coordinate's step is in proportion to its distance from a bound, but to no less than this.
_SMALLEST_DISTANCE = 0.01


def nudged(point: Tensor, is_chosen: Tensor, lower: Tensor, upper: Tensor, relative_step: Tensor) -> Tensor:
    """The (B, P) points, with a small step away from the nearer bound in the coordinates of a (B, P) mask."""
    below = point - lower
    above = upper - point
    distance = torch.minimum(torch.minimum(below, above), point.abs().clamp(min=1))
    step = relative_step[:, None] * distance.clamp(min=_SMALLEST_DISTANCE)
    moved = torch.where(above < below, point - step, point + step).clamp(lower, upper)
    return torch.where(is_chosen, moved, point)


def with_measured_row(hessian: Tensor, is_chosen: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """The (B, P, P) Hessian with the row of the nudged coordinate, from the (B, P) change in the gradient."""
    row = change / move.sum(-1, keepdim=True)
    row = torch.where(row.abs() < torch.inf, row, 0.0)
    return torch.where(is_chosen[:, :, None], row[:, None], hessian)


class Preconditioner(NamedTuple):
    """The matrix D L Lᵀ D, for the diagonal D = 1 / `inverse_scale` (B, P) and the lower `factor` L (B, P, P)."""

    inverse_scale: Tensor
    factor: Tensor

    @classmethod
    def of(
        cls, hessian: Tensor, free: Tensor, point: Tensor, gradient: Tensor, least_pivot: Tensor
    ) -> "Preconditioner":
        """From a measured Hessian, on the `free` (B, P) coordinates.

        It is made positive definite at unit diagonal, so that a coordinate's units don't matter.
        """
        diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
        floor = 1e-3 * gradient.abs() / point.abs().clamp(min=1) + 1e-12 * diagonal.amax(-1, keepdim=True)
        inverse_scale = torch.maximum(diagonal, floor).clamp(min=1e-150).rsqrt()
        weight = torch.where(free, inverse_scale, 0.0)
        correlation = (hessian + hessian.mT) * (weight[:, None] * weight[:, :, None]) / 2
        is_diagonal = torch.eye(point.shape[1], device=point.device) > 0
        # Where the diagonal would have to be raised, the rest is lowered in its place, which leaves no direction flat.
        raised = (_modified_cholesky(torch.where(is_diagonal, 1.0, correlation), least_pivot) ** 2).sum(-1).amax(-1)
        shrunk = torch.where(is_diagonal, 1.0, correlation / raised[:, None, None])
        return cls(inverse_scale, _modified_cholesky(shrunk, least_pivot))

    def solve(self, vector: Tensor) -> Tensor:
        inner = solve_lower(self.factor, vector * self.inverse_scale)
        return solve_transposed(self.factor, inner) * self.inverse_scale


def _modified_cholesky(matrix: Tensor, least_pivot: Tensor) -> Tensor:
    """Gill, Murray and Wright's factor of (B, P, P) matrices of unit diagonal.

    A pivot is raised until no element of the factor exceeds 1, which leaves a positive definite matrix as it is.
    """
    columns = []
    for done in range(matrix.shape[-1]):
        below = matrix[:, 1:, 0]
        candidates = torch.cat([matrix[:, :1, 0].abs(), below**2, least_pivot[:, None]], -1)
        root = candidates.amax(-1, keepdim=True).sqrt()
        below = below / root
        matrix = matrix[:, 1:, 1:] - below[:, :, None] * below[:, None]
        columns.append(torch.nn.functional.pad(torch.cat([root, below], -1), (done, 0)))
    return torch.stack(columns, -1)

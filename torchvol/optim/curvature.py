"""A positive definite stand-in for each problem's Hessian, to precondition L-BFGS."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvol.engine.linalg import in_batches
from torchvol.optim.lbfgs import pressed_against_bound

# Points (n, P) and the numbers of their problems (n,) give values (n,) and gradients (n, P).
Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_RELATIVE_STEP = 1e-6
_SMALLEST_EIGENVALUE = 1e-8


def measure_hessian(
    objective: Objective, point: Tensor, gradient: Tensor, problems: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """(B, P, P), from one difference of gradients for each coordinate, all in one call."""
    count, size = point.shape
    step = _RELATIVE_STEP * point.abs().clamp(min=0.01)
    step = torch.where(point + step > upper, -step, step)
    nudged = (point + torch.diag_embed(step).transpose(0, 1)).clamp(lower, upper)
    _, gradients = objective(nudged.reshape(-1, size), problems.repeat(size))
    hessian = (gradients.view(size, count, size) - gradient).transpose(0, 1) / step[:, :, None]
    hessian = ((hessian + hessian.mT) / 2).nan_to_num(0.0, 0.0, 0.0)

    # Eigenvalues are repaired at unit diagonal, so that a coordinate's units don't matter.
    diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
    floor = 1e-3 * gradient.abs() / point.abs().clamp(min=1) + 1e-12 * diagonal.amax(-1, keepdim=True)
    scale = torch.maximum(diagonal, floor).clamp(min=1e-150).sqrt()
    scales = scale[:, None] * scale[:, :, None]
    free = ~pressed_against_bound(point, gradient, lower, upper)
    identity = torch.eye(size, dtype=point.dtype, device=point.device)
    coupled = free[:, None] & free[:, :, None] & (identity == 0)
    signs = torch.where(hessian < 0, -identity, identity)
    values, vectors = in_batches(torch.linalg.eigh, torch.where(coupled, (hessian / scales).clamp(-1e3, 1e3), signs))
    return (vectors * values.abs().clamp(min=_SMALLEST_EIGENVALUE)[:, None]) @ vectors.mT * scales

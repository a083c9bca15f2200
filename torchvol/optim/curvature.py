"""A positive definite stand-in for each problem's Hessian, to precondition L-BFGS."""

import torch
from torch import Tensor

from torchvol.engine.alternation import Objective
from torchvol.engine.fused import run_fused
from torchvol.engine.linalg import cholesky, in_batches
from torchvol.optim.lbfgs import pressed_against_bound

_RELATIVE_STEP = 1e-6
_SMALLEST_EIGENVALUE = 1e-8
# With no pivot below this, a matrix of unit diagonal is used as it is.
_SOUND_PIVOT = 1e-3


def measure_hessian(
    objective: Objective, point: Tensor, gradient: Tensor | None, problems: Tensor, box: Tensor, backend: str
) -> Tensor:
    """(B, P, P), from one difference of gradients for each coordinate, all in one call. `box` is (B, 2, P)."""
    size = point.shape[1]
    gradient = objective(point, problems)[1] if gradient is None else gradient
    step, nudged = run_fused(_nudged, [point, box], backend)
    _, gradients = objective(nudged.view(-1, size), problems.repeat_interleave(size))
    arguments = [gradients.view(-1, size, size), step, point, gradient, box]
    hessian, scale, is_doubtful = run_fused(_differenced, arguments, backend)
    if len(rows := is_doubtful.nonzero()[:, 0]):
        scale = scale.index_select(0, rows)
        scales = scale[:, None] * scale[:, :, None]
        values, vectors = in_batches(torch.linalg.eigh, hessian.index_select(0, rows) / scales)
        mended = (vectors * values.abs().clamp(min=_SMALLEST_EIGENVALUE)[:, None]) @ vectors.mT * scales
        hessian.index_copy_(0, rows, mended)
    return hessian


def _nudged(point: Tensor, box: Tensor) -> list[Tensor]:
    """The (B, P) steps, and the (B, P, P) points that each take one of them."""
    step = _RELATIVE_STEP * point.abs().clamp(min=0.01)
    step = torch.where(point + step > box[:, 1], -step, step)
    return [step, (point[:, None] + torch.diag_embed(step)).clamp(box[:, :1], box[:, 1:])]


def _differenced(gradients: Tensor, step: Tensor, point: Tensor, gradient: Tensor, box: Tensor) -> list[Tensor]:
    """The Hessian, the (B, P) sizes that take it to a unit diagonal, and whether its eigenvalues need mending.

    They are mended at unit diagonal, so that a coordinate's units don't matter.
    """
    hessian = (gradients - gradient[:, None]) / step[:, :, None]
    hessian = ((hessian + hessian.mT) / 2).nan_to_num(0.0, 0.0, 0.0)
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    floor = 1e-3 * gradient.abs() / point.abs().clamp(min=1) + 1e-12 * diagonal.abs().amax(-1, keepdim=True)
    scale = torch.maximum(diagonal.abs(), floor).clamp(min=1e-150).sqrt()
    scales = scale[:, None] * scale[:, :, None]
    free = ~pressed_against_bound(point, gradient, *box.unbind(1))
    is_off_diagonal = torch.eye(point.shape[1], device=point.device) == 0
    signs = torch.diag_embed(torch.where(free & (diagonal < 0), -torch.ones_like(diagonal), 1.0))
    unit = torch.where(free[:, None] & free[:, :, None] & is_off_diagonal, (hessian / scales).clamp(-1e3, 1e3), signs)
    is_sound = (cholesky(unit).diagonal(dim1=1, dim2=2) > _SOUND_PIVOT).all(-1)
    return [unit * scales, scale, ~is_sound]

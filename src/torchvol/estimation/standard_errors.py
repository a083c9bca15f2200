"""Covariances of the estimates, from exact second derivatives of the likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.estimation.likelihood import Likelihood

KINDS = ("robust", "hessian", "opg")
_CELLS_AT_ONCE = 1 << 18
_ON_BOUND = 1e-9
# At unit diagonal, an eigenvalue below this is a direction that the data don't pin down.
_FLAT = 1e-10


@dataclass(frozen=True)
class Information:
    """Two estimates of the information matrix in the optimizer's coordinates, each (B, P, P)."""

    hessian: Tensor
    outer_product: Tensor
    jacobian: Tensor  # of the parameters in the coordinates, with zero columns for those on a bound

    @classmethod
    def at(cls, likelihood: Likelihood, params: Tensor) -> "Information":
        size = max(1, _CELLS_AT_ONCE // max(1, likelihood.sample.windows.steps))
        chunks = [slice(first, first + size) for first in range(0, len(likelihood), size)]
        with torch.enable_grad():
            parts = [_curvature_and_scores(likelihood[chunk], params[chunk]) for chunk in chunks]
            jacobian = _free_jacobian(likelihood, params)
        hessian, outer_product = (jacobian.mT @ torch.cat(part) @ jacobian for part in zip(*parts, strict=True))
        return cls(hessian, outer_product, jacobian)

    @property
    def on_bound(self) -> Tensor:
        """(B, P) parameters that the bounds hold in place."""
        return (self.jacobian == 0).all(-1)

    def covariance(self, kind: str) -> Tensor:
        """(B, P, P), with NaN for a parameter that is on a bound or that the matrix does not identify."""
        inverse, unidentified = _partial_inverse(self.outer_product if kind == "opg" else self.hessian)
        inner = inverse @ self.outer_product @ inverse if kind == "robust" else inverse
        missing = self.on_bound | ((self.jacobian != 0) & unidentified[:, None]).any(-1)
        return torch.where(missing[:, None] | missing[:, :, None], torch.nan, self.jacobian @ inner @ self.jacobian.mT)


def _curvature_and_scores(likelihood: Likelihood, params: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the Hessian, and the summed outer product of each observation's score.

    With weights w on the terms, the gradient is g = Σ w_t s_t. So one more derivative of g_i gives
    row i of the Hessian and, in w, element i of every score.
    """
    params = params.detach().requires_grad_()
    terms = likelihood.run(params, total=False)[2]
    weights = torch.ones_like(terms, requires_grad=True)
    (gradient,) = torch.autograd.grad((weights * terms).sum(), params, create_graph=True)
    derivatives = [
        torch.autograd.grad(element.sum(), (params, weights), retain_graph=True, materialize_grads=True)
        for element in gradient.unbind(-1)
    ]
    hessian, scores = (torch.stack(part, -1) for part in zip(*derivatives, strict=True))
    return -(hessian + hessian.mT) / 2, torch.einsum("tbi,tbj->bij", scores, scores)


def _free_jacobian(likelihood: Likelihood, params: Tensor) -> Tensor:
    point = likelihood.point_at(params).detach()
    lower, upper = likelihood.box()
    at_lower, at_upper = (point - lower).abs() < _ON_BOUND, (point - upper).abs() < _ON_BOUND
    point = torch.where(at_lower, lower, torch.where(at_upper, upper, point)).requires_grad_()
    rows = [
        torch.autograd.grad(value.sum(), point, retain_graph=True)[0]
        for value in likelihood.params_at(point).unbind(-1)
    ]
    return torch.where((at_lower | at_upper)[:, None], 0.0, torch.stack(rows, 1))


def _partial_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse over the directions with positive curvature, and (B, P) the coordinates in any other."""
    matrix = torch.where(matrix.isfinite().all(-1, keepdim=True).all(-2, keepdim=True), matrix, 0.0)
    diagonal = matrix.diagonal(dim1=1, dim2=2).abs()
    scale = torch.where(diagonal > 1e-14 * diagonal.amax(-1, keepdim=True), diagonal, torch.inf).rsqrt()
    scales = scale[:, None] * scale[:, :, None]
    values, vectors = torch.linalg.eigh(matrix * scales)
    flat = values < _FLAT
    inverse = (vectors * torch.where(flat, 0.0, 1 / values)[:, None]) @ vectors.mT * scales
    return inverse, (vectors**2 * flat[:, None]).sum(-1) > 1e-4

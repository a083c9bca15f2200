"""Covariances of the estimates, from exact second derivatives of the likelihood."""

from dataclasses import dataclass
from typing import get_args

import numpy as np
import torch
from torch import Tensor

from torchvol.choices import Errors
from torchvol.core import Sample
from torchvol.engine.backend import batch_multiple
from torchvol.engine.linalg import in_batches
from torchvol.engine.modes import plain_autograd
from torchvol.engine.tree import outside_inference
from torchvol.engine.windows import Windows
from torchvol.fitting.estimates import Estimates
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.pooling import contributing

KINDS = get_args(Errors)
_CELLS_AT_ONCE = 1 << 18
# At unit diagonal, an eigenvalue below this is a direction that the data don't pin down.
_FLAT = 1e-10


@dataclass(frozen=True)
class Information:
    """Two estimates of the information matrix in the optimizer's coordinates, each (B, P, P)."""

    hessian: Tensor
    outer_product: Tensor
    prior: Tensor  # the curvature of any log prior, which adds to either
    jacobian: Tensor  # of the parameters in the coordinates, with zero columns for those on a bound

    @classmethod
    @plain_autograd()
    def at(cls, likelihood: Likelihood, params: Tensor) -> "Information":
        likelihood, params, chunks = _in_chunks(likelihood, params)
        with torch.enable_grad():
            derivatives = (_curvature_and_scores(likelihood[chunk], params[chunk]) for chunk in chunks)
            parts = [(curvature, torch.einsum("tbi,tbj->bij", scores, scores)) for curvature, scores in derivatives]
            hessian, outer_product = map(torch.cat, zip(*parts, strict=True))
            prior = _prior_curvature(likelihood, params)
            jacobian = _free_jacobian(likelihood, params)
        hessian, outer_product, prior = (jacobian.mT @ part @ jacobian for part in (hessian, outer_product, prior))
        return cls(hessian, outer_product, prior, jacobian)

    @classmethod
    @plain_autograd()
    def pooled(cls, likelihood: Likelihood, estimates: Estimates, positions: np.ndarray) -> "Information":
        """The information on shared parameters, with the scales as known. `positions` (T, B) has the rows' dates.

        The series' scores are added up date by date, which allows for their moving together.
        """
        likelihood, params, chunks = _in_chunks(likelihood, estimates.params)
        counts = contributing(likelihood, np.zeros(len(params), int), estimates.usable.cpu().numpy())
        is_counted = torch.from_numpy(counts).to(params.device)
        dates = torch.tensor(positions[likelihood.model.recursion.lags :], device=params.device)
        hessian = params.new_zeros(params.shape[1], params.shape[1])
        by_date = params.new_zeros(len(positions), params.shape[1])
        with torch.enable_grad():
            jacobian = _free_jacobian(likelihood, params)
            for chunk in chunks:
                curvature, scores = _curvature_and_scores(likelihood[chunk], params[chunk])
                counted = is_counted[chunk]
                hessian += (jacobian[chunk].mT @ curvature @ jacobian[chunk])[counted].sum(0)
                scores = torch.einsum("tbi,bij->tbj", scores, jacobian[chunk])[:, counted]
                by_date.index_add_(0, dates[: len(scores), chunk][:, counted].flatten(), scores.flatten(0, 1))
        shared = (part.expand_as(jacobian) for part in (hessian, by_date.T @ by_date, torch.zeros_like(hessian)))
        hessian, outer_product, prior = shared
        return cls(hessian, outer_product, prior, jacobian)

    @property
    def on_bound(self) -> Tensor:
        """(B, P) parameters that the bounds hold in place."""
        return (self.jacobian == 0).all(-1)

    def covariance(self, kind: str) -> Tensor:
        """(B, P, P), with NaN for a parameter that is on a bound or that the matrix does not identify."""
        inverse, unidentified = _partial_inverse(self.prior + (self.outer_product if kind == "opg" else self.hessian))
        inner = inverse @ self.outer_product @ inverse if kind == "robust" else inverse
        missing = self.on_bound | ((self.jacobian != 0) & unidentified[:, None]).any(-1)
        return torch.where(missing[:, None] | missing[:, :, None], torch.nan, self.jacobian @ inner @ self.jacobian.mT)


def _in_chunks(likelihood: Likelihood, params: Tensor) -> tuple[Likelihood, Tensor, list[slice]]:
    """Both as autograd can use them, and as many lanes at a time as memory allows."""
    sample = likelihood.sample
    column, start, length, rows, params = outside_inference(
        (sample.windows.column, sample.windows.start, sample.windows.length, sample.rows, params)
    )
    likelihood = Likelihood.of(likelihood.model, Sample(rows, Windows.of(column, start, length), sample.backend))
    size = max(1, _CELLS_AT_ONCE * batch_multiple(params.device) // max(1, likelihood.sample.windows.steps))
    return likelihood, params, [slice(first, first + size) for first in range(0, len(likelihood), size)]


def _curvature_and_scores(likelihood: Likelihood, params: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the Hessian, and each observation's score, (steps, B, P).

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
    return -(hessian + hessian.mT) / 2, scores


def _jacobian(values: Tensor, point: Tensor) -> Tensor:
    """(B, n, P), of (B, n) values that are functions of their own lane of the (B, P) point."""
    if not values.requires_grad:
        return values.new_zeros(*values.shape, point.shape[1])
    return torch.stack(
        [torch.autograd.grad(value.sum(), point, retain_graph=True)[0] for value in values.unbind(-1)], 1
    )


def _prior_curvature(likelihood: Likelihood, params: Tensor) -> Tensor:
    params = params.detach().requires_grad_()
    if (log_prior := likelihood.model.plan.log_prior) is None:
        return params.new_zeros(*params.shape, params.shape[1])
    prior = log_prior(likelihood.model.space.named(params), likelihood.summary)
    return -_jacobian(torch.autograd.grad(prior.sum(), params, create_graph=True)[0], params)


def _free_jacobian(likelihood: Likelihood, params: Tensor) -> Tensor:
    point = likelihood.point_at(params).detach()
    lower, upper = likelihood.box()
    at_lower, at_upper = likelihood.on_bounds(point)
    # Rounding leaves a coordinate just off its bound, where it would seem to move the ones that it holds.
    point = torch.where(at_lower & (point - lower < 1e-6), lower, torch.where(at_upper, upper, point)).requires_grad_()
    return torch.where((at_lower | at_upper)[:, None], 0.0, _jacobian(likelihood.params_at(point), point))


def _partial_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse over the directions with positive curvature, and (B, P) the coordinates in any other."""
    matrix = torch.where(matrix.isfinite().all(-1, keepdim=True).all(-2, keepdim=True), matrix, 0.0)
    diagonal = matrix.diagonal(dim1=1, dim2=2).abs()
    scale = torch.where(diagonal > 1e-14 * diagonal.amax(-1, keepdim=True), diagonal, torch.inf).rsqrt()
    scales = scale[:, None] * scale[:, :, None]
    values, vectors = in_batches(torch.linalg.eigh, matrix * scales)
    flat = values < _FLAT
    inverse = (vectors * torch.where(flat, 0.0, 1 / values)[:, None]) @ vectors.mT * scales
    return inverse, (vectors**2 * flat[:, None]).sum(-1) > 1e-4

"""The log-likelihood at constant parameters, with its gradient from the same pass where that is all that is needed."""

from typing import Any

import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine.summed_scan import SummedScan
from torchvol.fitting.likelihood import Likelihood


def total_loglik(likelihood: Likelihood, params: Tensor) -> Tensor:
    sample = likelihood.sample
    recursion = likelihood.model.recursion
    needs_only_params = params.requires_grad and not any(rows.requires_grad for rows in sample.rows.values())
    is_small = recursion.has_simple_setup and recursion.values_per_row == 1 and sample.backend != "eager"
    if torch.is_grad_enabled() and needs_only_params and is_small and params.shape[1]:
        return _ValueWithGradient.apply(likelihood, params, *sample.rows.values())
    return likelihood.run(params)[2]


class _ValueWithGradient(torch.autograd.Function):
    """The data are arguments only so that autograd notices if they are changed before a second derivative."""

    @staticmethod
    def forward(ctx: Any, likelihood: Likelihood, params: Tensor, *rows: Tensor) -> Tensor:
        model = likelihood.model
        effective = likelihood.effective

        def setup(params: Tensor, summary: Values, _: object) -> tuple[Values, Values]:
            return model.recursion.prepare(model.space.named(params), summary, None)

        params_only = params.detach()
        objective = SummedScan(
            setup=setup,
            step=model.recursion.loglik_step,
            finish=None,
            point=params_only,
            fixed=likelihood.summary,
            xs=effective.rows,
            windows=effective.windows,
            fuse_setup=True,
            backend=effective.backend,
            key=(model.key, "loglik"),
        )
        value, gradient = objective(params_only, None)
        ctx.likelihood = likelihood
        ctx.gradient = gradient
        ctx.save_for_backward(params, *rows)
        return value

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        gradient = ctx.gradient
        params, *rows = ctx.saved_tensors
        if torch.is_grad_enabled():
            (gradient,) = torch.autograd.grad(ctx.likelihood.run(params)[2].sum(), params, create_graph=True)
        return None, weight[:, None] * gradient, *[None] * len(rows)

"""A training step, against the same likelihood in plain PyTorch."""

import math
from functools import partial

import torch
from torch import Tensor

import torchvol as tv
from benchmarks.garch import stock_returns
from benchmarks.harness import Peers, ratio_row, timed


def plain_loglik(params: Tensor, y: Tensor) -> Tensor:
    """GARCH-t at (B, 5) or (T, B, 5) parameters. Only the variance's recursion is in the loop."""
    mu, *terms, nu = params.unbind(-1)
    squares, h = (y - mu) ** 2, ((y - mu.expand_as(y)[0]) ** 2).mean(0)
    by_row = zip(*terms, strict=True) if params.ndim == 3 else [terms] * len(y)
    last, variances = h, []
    for (omega, alpha, beta), square in zip(by_row, squares, strict=True):
        h, last = omega + alpha * last + beta * h, square
        variances.append(h)
    spread = torch.stack(variances) * (nu - 2)
    peak = torch.lgamma((nu + 1) / 2) - torch.lgamma(nu / 2) - math.log(math.pi) / 2
    return (peak - spread.log() / 2 - (nu + 1) / 2 * torch.log1p(squares / spread)).sum(0)


def training(pool: Peers) -> None:
    """GARCH-t's `loglik` and its backward pass, on 20 series of 1,000."""
    y, model = torch.tensor(stock_returns(1000).to_numpy()), tv.GARCH(dist="t")
    raw = 0.1 * torch.randn(1000, 20, 5, generator=torch.Generator().manual_seed(0))
    for what, params, target in (("constant", model.constrain(raw[0], y), 80), ("by row", model.constrain(raw, y), 30)):

        def step(loglik: object, at: Tensor) -> Tensor:
            return torch.autograd.grad(loglik(at, y).sum(), at)[0]

        params.requires_grad_()
        ours, found = timed(partial(step, model.loglik, params), 300)
        theirs, wanted = timed(partial(step, plain_loglik, params), 10)
        torch.testing.assert_close(found, wanted)
        ratio_row(f"parameters {what}, against a plain loop", ours, theirs, target)

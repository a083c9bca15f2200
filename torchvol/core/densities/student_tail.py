"""The tail of Student's t and its inverse, which PyTorch lacks. Each is one kernel, on whichever device."""

import math

import torch
from torch import Tensor

from torchvol.engine.fused import run_fused
from torchvol.engine.repeat import repeat

# Beyond this t², the continued fraction of the tail converges faster than that of the centre.
_FAR_SQUARE = 5.0
_PAIRS_OF_TERMS = 40
_NEWTON_STEPS = 5


def upper_tail(size: Tensor, nu: Tensor, backend: str) -> Tensor:
    """P(T > size) for sizes ≥ 0, element by element."""
    size, nu = torch.broadcast_tensors(size, nu)
    arguments = size.flatten(), nu.flatten()
    return run_fused(lambda size, nu: _tail_and_slope(size, nu, backend)[0], upper_tail, arguments, backend).view(
        nu.shape
    )


def upper_quantile(tail: Tensor, nu: Tensor, backend: str) -> Tensor:
    """The size whose `upper_tail` is this, for tails up to a half."""

    def solve(tail: Tensor, normal: Tensor, nu: Tensor) -> Tensor:
        # From a normal quantile stretched to suit nu, Newton's method in the logarithms of size and tail.
        size = (nu * torch.expm1(normal**2 * (nu - 1.5) / (nu - 1) ** 2)).sqrt()
        for _ in range(_NEWTON_STEPS):
            found, slope = _tail_and_slope(size, nu, backend)
            size = size * ((found / tail).log() * found / slope).clamp(-1, 1).exp()
        return torch.where(tail >= 0.5, nu - nu, size)

    tail, nu = torch.broadcast_tensors(tail, nu)
    arguments = tail.flatten(), torch.special.ndtri(tail).flatten(), nu.flatten()
    return run_fused(solve, upper_quantile, arguments, backend).view(nu.shape)


def _tail_and_slope(size: Tensor, nu: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """(B,) each: the tail, and the size times the density. The tail is I_x(nu / 2, 1 / 2) / 2 at x = nu / (nu + t²)."""
    log_peak = torch.lgamma((nu + 1) / 2) - torch.lgamma(nu / 2) - torch.log(math.pi * nu) / 2
    square = size**2
    slope = size * torch.exp(log_peak - (nu + 1) / 2 * torch.log1p(square / nu))
    is_far = square > _FAR_SQUARE
    a = torch.where(is_far, nu / 2, 0.5)
    b = torch.where(is_far, 0.5, nu / 2)
    x = torch.where(is_far, nu, square) / (nu + square)
    denominator = repeat(_two_terms, torch.ones_like(x), (a, b, x), _PAIRS_OF_TERMS, backend)[0]
    share = slope / (2 * a * denominator)
    return torch.where(is_far, share, 0.5 - share), slope


def _two_terms(inner: Tensor, done: Tensor, constants: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, None]:
    """The incomplete beta function's 1 + d_1 / (1 + d_2 / (1 + ...)), from its last terms back to its first."""
    a, b, x = constants
    m = _PAIRS_OF_TERMS - 1 - done
    even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
    odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
    return 1 + odd * inner / (inner + even), None

"""Exact value at risk and expected shortfall of a one-step prediction."""

import torch
from torch import Tensor

from torchvol.core.densities import DENSITIES
from torchvol.core.densities.base import solve_quantile
from torchvol.core.parameters import Values


def is_upper(level: float) -> bool:
    """Whether a level asks about the upper tail. It is also what a confidence level, given by mistake, looks like."""
    return level >= 0.9


def mixture_tail(
    dist: str, c: Values, weights: Tensor, means: Tensor, variances: Tensor, level: float, backend: str
) -> tuple[Tensor, Tensor]:
    """The (B,) quantile at `level` of a mixture with (B, components) parts, and the mean beyond it.

    Beyond is below, or for an upper level, above. A variance that is not positive gives NaN.
    """
    law = DENSITIES[dist]
    spread = variances.sqrt()
    levels = torch.full_like(weights[:, :1], level)
    quantile = means + spread * law.quantile(levels, c, backend)

    def cdf(x: Tensor) -> Tensor:
        return (weights * law.cdf((x - means) / spread, c, backend)).sum(-1, keepdim=True)

    def density(x: Tensor) -> Tensor:
        return (weights * law.pdf((x - means) / spread, c) / spread).sum(-1, keepdim=True)

    if weights.shape[1] == 1:
        below = level * means + spread * law.mean_below((quantile - means) / spread, c, backend)
    else:
        # The mixture's quantile lies between those of its components.
        quantile = solve_quantile(cdf, density, levels, *quantile.aminmax(dim=-1, keepdim=True))
        z = (quantile - means) / spread
        below = weights * (means * law.cdf(z, c, backend) + spread * law.mean_below(z, c, backend))
    if is_upper(level):
        return quantile[:, 0], (weights * means - below).sum(-1) / (1 - level)
    return quantile[:, 0], below.sum(-1) / level

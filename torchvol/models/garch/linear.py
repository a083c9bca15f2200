"""The GARCH equation and its constraints. Regime and short-rate models use them too."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchvol.core import BothSides, Constraint, Parameter, Space, SumAtMostOne, Values

# Typical, slowly drifting, reactive and memoryless variances. They lie below the sample's, which outliers inflate.
OMEGA_STARTS = (0.03, 1e-5, 0.1, 0.8)
ALPHA_STARTS = (0.05, 0.0, 0.15, 0.1)
BETA_STARTS = (0.92, 0.9995, 0.6, 0.0)


def garch(e: Tensor, h: Tensor, p: Values) -> Tensor:
    """ω + (α + γ 1[e < 0]) e² + β h."""
    reaction = p.alpha + torch.where(e < 0, p.gamma, 0.0) if "gamma" in p else p.alpha
    return p.omega + reaction * e**2 + p.get("beta", 0.0) * h


def average_garch(square: Tensor, h: Tensor, p: Values, downside: Tensor | float = 0.5) -> Tensor:
    """The mean of `garch` when e² has the mean `square`, of which the share `downside` is from e < 0."""
    return p.omega + (p.alpha + p.get("gamma", 0.0) * downside) * square + p.get("beta", 0.0) * h


def asymmetry(upper: float = math.inf) -> Parameter:
    """γ. Its bounds are those of the losses' side; γ itself may be as low as -α."""
    return Parameter("gamma", 0.0, 0.0, upper, domain=(-math.inf, math.inf))


def stationary(terms: Sequence[str]) -> Constraint:
    return SumAtMostOne(terms, "the persistence, alpha + beta with half of any gamma,")


def both_sides(space: Space) -> list[Constraint]:
    return [BothSides(*pair) for pair in zip(space.members("alpha"), space.members("gamma"), strict=False)]

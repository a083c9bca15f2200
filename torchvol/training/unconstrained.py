"""Any real numbers as valid parameters."""

import torch
from torch import Tensor, nn

from torchvol.fitting.likelihood import Likelihood

# Beyond this a parameter with no bound would overflow the recursion that it is meant for.
_LARGEST_RAW = 1e30


def first_start(likelihood: Likelihood) -> Tensor:
    """(P,) the raw values of the model's first start."""
    lower, upper = likelihood.box()
    return _from_interval(likelihood.model.start_points(1, lower.device)[0], lower, upper) if len(lower) else lower


def constrained(likelihood: Likelihood, raw: Tensor) -> Tensor:
    """(..., B, P) parameters in the data's units."""
    point = _to_interval(raw.clamp(-_LARGEST_RAW, _LARGEST_RAW), *likelihood.box()).flatten(0, -2)
    if raw.ndim > 2:
        likelihood = likelihood[torch.arange(len(likelihood), device=raw.device).repeat(raw.shape[:-2].numel())]
    return likelihood.params_at(point).view(raw.shape)


def _stretch(lower: Tensor, upper: Tensor) -> Tensor:
    """Keeps the slope of a wide interval's sigmoid at 1 or less, so that one learning rate suits all."""
    return ((upper - lower) / 4).nan_to_num(posinf=1.0).clamp(min=1)


def _to_interval(raw: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    has_lower = lower.isfinite()
    has_upper = upper.isfinite()
    low = lower.nan_to_num(neginf=0.0)
    high = upper.nan_to_num(posinf=0.0)
    one_sided = torch.where(has_lower, low + nn.functional.softplus(raw), high - nn.functional.softplus(raw))
    bounded = torch.where(
        has_lower & has_upper, low + (high - low) * (raw / _stretch(lower, upper)).sigmoid(), one_sided
    )
    return torch.where(has_lower | has_upper, bounded, raw)


def _from_interval(point: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The inverse of `_to_interval`, with a start on a bound moved just inside."""
    gap = torch.minimum(point - lower, upper - point).clamp(min=1e-3)
    share = (point - lower) / (upper - lower)
    bounded = torch.where(
        (upper - lower).isfinite(), share.logit(eps=1e-3) * _stretch(lower, upper), gap + torch.log(-torch.expm1(-gap))
    )
    return torch.where(lower.isfinite() | upper.isfinite(), bounded, point)

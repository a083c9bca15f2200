"""The likelihood as a function of tensors, and as a module, for users' own training loops."""

import torch
from torch import Tensor, nn

from torchvol.engine.windows import Windows
from torchvol.fitting.likelihood import Likelihood
from torchvol.models.core import Description, Dynamics, Sample, Values, dynamics_of


def tensor_sample(
    model: Dynamics | Description, y: Tensor, regressors: dict[str, Tensor], lanes: int, backend: str
) -> Sample:
    """Pack (T, B) data so that NaN rows drop out, differentiably. One series may serve all `lanes`."""
    if not isinstance(y, Tensor) or y.is_complex():
        raise TypeError(f"y must be a tensor of real numbers, not {type(y).__name__}")
    row = (dynamics_of(model).recursion.values_per_row,) if model.takes == "yields" else ()
    y = y.double()[:, None] if y.ndim == 1 + len(row) else y.double()
    if y.ndim < 2 or y.shape[2:] != row or not y.numel() or (lanes > 1 and y.shape[1] not in (1, lanes)):
        wanted = ", ".join(map(str, ("time", lanes if lanes > 1 else "series", *row)))
        raise ValueError(f"y must have the shape ({wanted}), not {tuple(y.shape)}")
    if y.isinf().any():
        raise ValueError(f"y has an infinite value at {tuple(y.isinf().nonzero()[0].tolist())}")
    rows = Values(y=y)
    for name, values in regressors.items():
        if values.ndim not in (2, 3) or len(values) != len(y):
            raise ValueError(
                f"{name} must be ({len(y)}, regressors) or ({len(y)}, series, regressors), not {tuple(values.shape)}"
            )
        rows[name] = (values[:, None] if values.ndim == 2 else values).double().expand(*y.shape, -1)
    present = torch.ones_like(y[..., 0], dtype=torch.bool) if row else ~y.isnan()
    if not present.all():
        order, series = (
            (~present).byte().argsort(dim=0, stable=True),
            torch.arange(y.shape[1], device=y.device),
        )
        kept = present[order, series]
        rows = Values(
            {k: torch.where(kept if k == "y" else kept[..., None], v[order, series], 0.0) for k, v in rows.items()}
        )
    windows = Windows.leading(present.sum(0))
    return Sample(rows, windows[torch.arange(max(lanes, len(windows)), device=y.device) % len(windows)], backend)


def tensor_loglik(model: Dynamics, params: Tensor, y: Tensor, regressors: dict[str, Tensor], backend: str) -> Tensor:
    names = model.space.names
    if not isinstance(params, Tensor) or params.ndim not in (1, 2) or params.shape[-1] != len(names):
        given = tuple(params.shape) if isinstance(params, Tensor) else type(params).__name__
        raise ValueError(
            f"params must be a tensor (series, {len(names)}) with the columns {', '.join(names)}, not {given}"
        )
    params = torch.atleast_2d(params.double())
    sample = tensor_sample(model, y, regressors, len(params), backend)
    if params.device != sample.device:
        raise ValueError(f"params is on {params.device}, but y is on {sample.device}")
    return Likelihood.of(model, sample).run(params.expand(len(sample), -1))[2]


class LikelihoodModule(nn.Module):
    """Unconstrained parameters `raw` (B, P) for each series of y. Calling it gives the (B,) log-likelihoods.

    Any value of `raw` keeps the model's bounds. `params` gives the parameters that it stands for.
    """

    y: Tensor

    def __init__(self, model: Dynamics, y: Tensor, backend: str) -> None:
        super().__init__()
        self.model, self.backend = model.source, backend
        self.register_buffer("y", y.detach().clone(), persistent=False)
        likelihood = self._likelihood()
        lower, upper = likelihood.box()
        start = lower.new_empty(0)
        if model.space.parameters:
            start = _from_interval(model.space.to_box(model.plan.starts(1), None)[0].to(y.device), lower, upper)
        self.raw = nn.Parameter(start.repeat(len(likelihood), 1))

    def _likelihood(self) -> Likelihood:
        return Likelihood.of(self.model, tensor_sample(self.model, self.y, {}, 1, self.backend))

    @property
    def params(self) -> Tensor:
        """(B, P) in the order of `param_names` and the units of y."""
        likelihood = self._likelihood()
        return likelihood.params_at(_to_interval(self.raw.double(), *likelihood.box()))

    def forward(self, y: Tensor | None = None) -> Tensor:
        """The log-likelihoods of the data it was made with, or of other data with as many series."""
        return tensor_loglik(dynamics_of(self.model), self.params, self.y if y is None else y, {}, self.backend)


def _stretch(lower: Tensor, upper: Tensor) -> Tensor:
    """Keeps the slope of a wide interval's sigmoid at 1 or less, so that one learning rate suits all."""
    return ((upper - lower) / 4).nan_to_num(posinf=1.0).clamp(min=1)


def _to_interval(raw: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    has_lower, has_upper = lower.isfinite(), upper.isfinite()
    low, high = lower.nan_to_num(neginf=0.0), upper.nan_to_num(posinf=0.0)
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

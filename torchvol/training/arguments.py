"""A training call's tensors: their shapes checked, and their missing rows packed away."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvol.core import Description, Sample, Values
from torchvol.engine.backend import remember
from torchvol.engine.tree import as_float64
from torchvol.engine.windows import Windows


def aligned(
    what: str, params: Tensor, y: Tensor, regressors: dict[str, Tensor], names: tuple[str, ...], row: tuple[int, ...]
) -> list[Tensor]:
    """Float64 `params` (..., B, P), y (T, B, *row) and regressors (T, B, k). Only their shapes are looked at."""
    if not isinstance(params, Tensor) or params.ndim < 1 or params.shape[-1] != len(names) or params.is_complex():
        given = tuple(params.shape) if isinstance(params, Tensor) else type(params).__name__
        raise ValueError(
            f"{what} must be a tensor (series, {len(names)}) with the columns {', '.join(names)}, not {given}"
        )
    if not isinstance(y, Tensor) or y.is_complex():
        raise TypeError(f"y must be a tensor of real numbers, not {type(y).__name__}")
    params = as_float64(params)
    y = as_float64(y)
    if params.device != y.device:
        raise ValueError(f"{what} is on {params.device}, but y is on {y.device}")
    params = params[None] if params.ndim == 1 else params
    y = y[:, None] if y.ndim == 1 + len(row) else y
    lanes = params.shape[-2]
    if y.ndim < 2 or y.shape[2:] != row or not y.numel() or not lanes or (lanes > 1 and y.shape[1] not in (1, lanes)):
        wanted = ", ".join([str(size) for size in ("time", lanes if lanes > 1 else "series", *row)])
        raise ValueError(f"y must have the shape ({wanted}), not {tuple(y.shape)}")
    lanes = max(lanes, y.shape[1])
    rows = [y]
    for name, values in regressors.items():
        if values.ndim not in (2, 3) or len(values) != len(y) or values.shape[1:-1] not in ((), (1,), (lanes,)):
            raise ValueError(
                f"{name} must be ({len(y)}, regressors) or ({len(y)}, {lanes}, regressors), not {tuple(values.shape)}"
            )
        rows.append(as_float64(values[:, None] if values.ndim == 2 else values))
    params = params if params.shape[-2] == lanes else params.expand(*params.shape[:-2], lanes, -1)
    return [params, *[x if x.shape[1] == lanes else x.expand(-1, lanes, *x.shape[2:]) for x in rows]]


class Packed(NamedTuple):
    """Each series without its NaN rows. `order` (T, B) gives each packed row's place, or is None if none moved."""

    sample: Sample
    order: Tensor | None


def pack(model: Description, rows: Values, backend: str) -> Packed:
    """From `y` and the regressors, all with a column for each lane. It is differentiable."""
    y = rows.y
    for name in rows.keys() - {"y"}:
        if len(places := (~rows[name].isfinite() & ~y.isnan()[..., None]).nonzero()):
            raise ValueError(f"{name} is not finite at {tuple(places[0].tolist())}, where y has a value")
    if "realized" in rows and len(places := ((rows.realized[..., 0] <= 0) & ~y.isnan()).nonzero()):
        raise ValueError(f"realized is not positive at {tuple(places[0].tolist())}")
    is_complete = math.isfinite(y.detach().sum())
    if not is_complete and y.isinf().any():
        raise ValueError(f"y has an infinite value at {tuple(y.isinf().nonzero()[0].tolist())}")
    if is_complete or model.takes == "yields":
        size = (len(y), y.shape[1], y.device)
        windows = remember((Windows, *size), lambda: torch.inference_mode(False)(Windows.whole)(*size))
        return Packed(Sample(rows, windows, backend), None)
    missing, order = y.isnan().sort(dim=0, stable=True)
    series = torch.arange(y.shape[1], device=y.device)
    kept = {k: v[order, series].masked_fill(missing if k == "y" else missing[..., None], 0) for k, v in rows.items()}
    return Packed(Sample(Values(kept), Windows.leading((~missing).sum(0)), backend), order)

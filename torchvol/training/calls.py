"""The training calls on users' tensors: their arguments, their results, and the likelihood as a module."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchvol.core import Description, Sample, Values
from torchvol.data import regressors
from torchvol.engine import opaque
from torchvol.engine.backend import BACKENDS, remember
from torchvol.engine.modes import is_transformed
from torchvol.engine.opaque import Opaque
from torchvol.engine.tree import as_float64
from torchvol.engine.windows import Windows
from torchvol.errors import check_choice
from torchvol.fitting.likelihood import Likelihood
from torchvol.training.likelihood import PATHS, run_filter, total_loglik, unpacked
from torchvol.training.unconstrained import constrained, first_start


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


@dataclass(frozen=True)
class Call:
    """`what` is "loglik", "filter" or "constrain", or one of the two halves of that: "first_start" and "from_raw"."""

    model: Description
    what: str
    regressors: tuple[str, ...]
    backend: str

    @classmethod
    def of(cls, model: Description, what: str, widths: tuple[tuple[str, int], ...], backend: str) -> "Call":
        """`widths` counts the regressors in each argument."""
        check_choice("backend", backend, BACKENDS)
        return remember(("call", model._key, what, widths, backend), lambda: cls._made(model, what, widths, backend))

    @classmethod
    def _made(cls, model: Description, what: str, widths: tuple[tuple[str, int], ...], backend: str) -> "Call":
        columns = regressors.accepted(model._needs, {name: dict.fromkeys(range(count)) for name, count in widths})
        model = model._with(**regressors.learnt_names(columns)) if columns else model
        return cls(model, what, tuple(name for name, _ in widths), backend)

    @functools.cached_property
    def results(self) -> tuple[str, ...]:
        if self.what != "filter":
            return (self.what,)
        has_regimes = getattr(self.model, "regimes", 1) > 1
        return tuple(name for name in PATHS if has_regimes or name != "probabilities")

    @functools.cached_property
    def layout(self) -> tuple[tuple[str, ...], tuple[int, ...], tuple[str, ...]]:
        """The names of the parameters, the shape of a row of y, and the names of the results."""
        dynamics = self.model._dynamics
        row = (dynamics.recursion.values_per_row,) if dynamics.takes == "yields" else ()
        return tuple(dynamics.space.names), row, self.results

    def __call__(self, params: Tensor, *rows: Tensor) -> list[Tensor]:
        sample, order = pack(self.model, Values(zip(("y", *self.regressors), rows, strict=True)), self.backend)
        likelihood = Likelihood.of(self.model, sample)
        if self.what in ("loglik", "filter"):
            params = likelihood.model.space.with_held(params)
        if self.what == "filter":
            paths = zip(self.results, run_filter(likelihood, params, order, self.results), strict=True)
            return [unpacked(path, likelihood, order, 0.0 if name == "loglik" else torch.nan) for name, path in paths]
        if self.what != "loglik":
            raw = params if self.what == "from_raw" else params + first_start(likelihood)
            return [raw if self.what == "first_start" else constrained(likelihood, raw)]
        if params.ndim == 3:
            return run_filter(likelihood, params, order, ("loglik",), total=True)
        return [total_loglik(likelihood, params)]

    def opaque(self, params_ndim: int) -> Opaque:
        axis = {"loglik": 0, "filter": 1}.get(self.what, params_ndim - 2)
        return Opaque(self, (params_ndim - 2, *[1] * (1 + len(self.regressors))), lambda _: axis)

    def shapes(self, given: Sequence[torch.Size]) -> list[Sequence[int]]:
        params_shape, y_shape = given[:2]
        if self.what == "filter":
            by_regime = [*y_shape, getattr(self.model, "regimes", 1)]
            return [by_regime if name == "probabilities" else list(y_shape) for name in self.results]
        return [y_shape[1:2] if self.what == "loglik" else params_shape]


def call(
    model: Description, what: str, params: Tensor, y: Tensor, backend: str, **given: Tensor | None
) -> dict[str, Tensor]:
    """`given` are the regressors, and any `realized`. The result is a plain dict, which any PyTorch can compile."""
    tensors = {name: tensor for name, tensor in given.items() if tensor is not None}
    if (realized := tensors.get("realized")) is not None:
        if not isinstance(realized, Tensor) or not isinstance(y, Tensor) or realized.shape != y.shape:
            raise ValueError("realized must be a tensor with the shape of y")
        tensors["realized"] = realized[..., None]
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor) or tensor.ndim < 2:
            raise ValueError(f"{name} must be a tensor (time, regressors) or (time, series, regressors)")
    widths = tuple([(name, int(tensor.shape[-1])) for name, tensor in tensors.items()])
    if torch.compiler.is_compiling():
        axes = max(2, params.ndim)
        declared = _declared_settings(type(model))
        settings = [(name, getattr(model, name)) for name in declared] if declared else model._settings.items()
        operator, (names, row, results) = _operator(type(model), tuple(settings), what, widths, backend, axes)
    else:
        work = Call.of(model, what, widths, backend)
        names, row, results = work.layout
    arguments = aligned("params" if what in ("loglik", "filter") else "raw", params, y, tensors, names, row)
    if what in ("loglik", "filter") and params.ndim > 2 and (params.ndim > 3 or len(params) != len(y) or row):
        by_row = "" if row else f", or ({len(y)}, series, {len(names)}) to vary by row"
        raise ValueError(f"params must be (series, {len(names)}){by_row}, not {tuple(params.shape)}")
    if torch.compiler.is_compiling():
        found = torch.ops.torchvol.call(operator, arguments)
    else:
        found = (work.opaque(arguments[0].ndim) if is_transformed(arguments) else work)(*arguments)
    return dict(zip(results, found, strict=True))


def _declared_settings(owner: Any) -> tuple[str, ...]:
    """The compiler of PyTorch 2.6 can't list an object's attributes. Empty for a class that may set others too."""
    for base in owner.__mro__[:-1]:
        own = vars(base)
        sets_others = "__post_init__" in own or ("__init__" in own and "__dataclass_fields__" not in own)
        if sets_others and not base.__module__.startswith("torchvol."):
            return ()
    return tuple(option.name for option in dataclasses.fields(owner))


def _operator(owner: type, settings: tuple, what: str, widths: tuple, backend: str, axes: int) -> tuple[str, Any]:
    """The compiler runs this and keeps its result. It is given the model by value, so another model compiles anew."""
    model: Description = object.__new__(owner)
    vars(model).update(settings)
    work = Call.of(model, what, widths, backend)
    key = (model._key, what, widths, backend, axes)
    return opaque.register(key, repr((model, *key[1:])), work.opaque(axes), work.shapes), work.layout


# All that `torch.compiler.assume_constant_result` does, without the seconds that it takes to import the compiler.
_operator._dynamo_marked_constant = True  # type: ignore[attr-defined]
_declared_settings._dynamo_marked_constant = True  # type: ignore[attr-defined]


class LikelihoodModule(nn.Module):
    """Unconstrained parameters `raw` (B, P) for each series of y. Calling it gives the (B,) log-likelihoods.

    Any value of `raw` keeps the model's bounds. `params` gives the parameters that it stands for.
    """

    y: Tensor
    realized: Tensor | None

    def __init__(self, model: Description, y: Tensor, backend: str, realized: Tensor | None) -> None:
        super().__init__()
        self.model = model
        self.backend = backend
        for name, data in (("y", y), ("realized", realized)):
            self.register_buffer(name, None if data is None else data.detach().clone(), persistent=False)
        zeros = self.y.new_zeros(len(model._dynamics.space)).real
        self.raw = nn.Parameter(self._call("first_start", zeros).detach().clone())

    def _call(self, what: str, given: Tensor) -> Tensor:
        return call(self.model, what, given, self.y, self.backend, realized=self.realized)[what]

    @property
    def params(self) -> Tensor:
        """(B, P) in the order of `param_names` and the units of y."""
        return self._call("from_raw", self.raw)

    def forward(self, y: Tensor | None = None, *, realized: Tensor | None = None) -> Tensor:
        """The log-likelihoods of the data it was made with, or of other data with as many series."""
        if y is None:
            return self._call("loglik", self.params)
        return call(self.model, "loglik", self.params, y, self.backend, realized=realized)["loglik"]

"""The entry point of the training calls, which decides how each runs under the PyTorch modes that are on."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvol.core import Description, Values
from torchvol.data import regressors
from torchvol.engine import compiled_graphs
from torchvol.engine.backend import BACKENDS, remember
from torchvol.engine.modes import is_transformed
from torchvol.engine.opaque import Opaque
from torchvol.errors import check_choice
from torchvol.fitting.likelihood import Likelihood
from torchvol.training.arguments import aligned, pack
from torchvol.training.paths import PATHS, run_filter, unpacked
from torchvol.training.totals import total_loglik
from torchvol.training.unconstrained import constrained, first_start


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
    return compiled_graphs.register(key, repr((model, *key[1:])), work.opaque(axes), work.shapes), work.layout


# All that `torch.compiler.assume_constant_result` does, without the seconds that it takes to import the compiler.
_operator._dynamo_marked_constant = True  # type: ignore[attr-defined]
_declared_settings._dynamo_marked_constant = True  # type: ignore[attr-defined]

"""The options of a model, apart from its machinery. The public models derive from this."""

import copy
import functools
import keyword
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, cast

from torchvol.core.contract import Dynamics
from torchvol.core.nesting import NestingRule
from torchvol.data import Admitted, Needs

Held = tuple[tuple[str, float], ...]


class Configured(ABC):
    """A model as a frozen dataclass of its settings: how it is shown, copied and changed.

    Settings whose names begin with an underscore come from the data or from `hold`, and not from the user's call.
    """

    # The kind of data: "returns", "rates" or "yields".
    takes: ClassVar[str]
    # For a model that is made of another, the name of that option.
    _part: ClassVar[str | None] = None
    _held: Held

    @property
    @abstractmethod
    def _needs(self) -> Needs: ...

    @property
    def _settings(self) -> dict[str, Any]:
        cached = functools.cached_property
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(type(self), k, None), cached)}

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles leave the machinery behind."""
        return self._settings

    def __repr__(self) -> str:
        """The call that makes the model, without its defaults."""
        options = [option for option in fields(cast(Any, self)) if option.init and not option.name.startswith("_")]
        options.sort(key=lambda option: bool(option.kw_only))
        values = {option.name: getattr(self, option.name) for option in options}
        shown = (f"{o.name}={_shown(values[o.name])}" for o in options if values[o.name] != o.default)
        if all(name.isidentifier() and not keyword.iskeyword(name) for name, _ in self._held):
            held = ", ".join(f"{name}={_shown(value)}" for name, value in self._held)
        else:
            held = "**{" + ", ".join(f"{name!r}: {_shown(value)}" for name, value in self._held) + "}"
        return f"{type(self).__name__}({', '.join(shown)}){f'.hold({held})' if held else ''}"


@dataclass(frozen=True, repr=False)
class Description(Configured):
    """A model that assembles its own `Dynamics`."""

    # For a likelihood-ratio test: the names of the classes that are special cases of this one, and a rule for each of
    # its own options. It also contains whatever those classes do, and has its bases' rules.
    _special_cases: ClassVar[tuple[str, ...]] = ()
    _nesting: ClassVar[Mapping[str, NestingRule]] = {}

    _held: Held = field(default=(), init=False)

    @abstractmethod
    def _assemble(self) -> Dynamics:
        """Put the parts together."""

    @functools.cached_property
    def _dynamics(self) -> Dynamics:
        dynamics = self._assemble()
        # A simpler model whose optimum starts this one's search may lack some of them.
        if not (held := {name: value for name, value in self._held if name in dynamics.space.names}):
            return dynamics
        return replace(dynamics, recursion=replace(dynamics.recursion, space=replace(dynamics.space, held=held)))

    @functools.cached_property
    def _key(self) -> Hashable:
        """Equal for models that compute the same thing."""
        settings = (type(self), *sorted(self._settings.items()))
        try:
            hash(settings)
        except TypeError:
            return object()
        return settings

    def _suited_to(self, data: Admitted) -> Self:
        """With what it learns from the data's labels and shape."""
        return self._with(**data.learnt) if data.learnt else self

    def _as(self, other: type["Description"]) -> "Description":
        """Another model, with the settings that the two have in common."""
        shared = {option.name for option in fields(other)}
        return other()._with(**{name: value for name, value in self._settings.items() if name in shared})


def with_held(model: object, names: Sequence[str], held: Held, values: Mapping[str, float]) -> Held:
    """Those held already and these, which must be among the names."""
    for name, value in values.items():
        if name not in names:
            others = f"only {', '.join(names)}" if names else "nor any other"
            raise ValueError(f"{model!r} has no parameter {name!r} to hold, {others}")
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"{name} must be held at a finite number, not {value!r}")
    return tuple(sorted((dict(held) | {name: float(value) for name, value in values.items()}).items()))


def dynamics_of(model: Description | Dynamics) -> Dynamics:
    return model._dynamics if isinstance(model, Description) else model


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)

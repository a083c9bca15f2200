"""The models' names on the command line and in saved results. Importing `torchvol.models` fills the tables."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torchvol.base.model import AnyModel

M = TypeVar("M", bound=type[AnyModel])

REGISTRY: dict[str, Callable[..., Any]] = {}
CLASSES: dict[str, Any] = {}
_OPTIONS = "Args:\n"


def register(names: str | Mapping[str, Mapping[str, Any]]) -> Callable[[M], M]:
    """Give a class a name, or several with the options that each sets. Its docstring gains its bases' options."""

    def registered(model: M) -> M:
        CLASSES[model.__name__] = model
        for name, options in ({names: {}} if isinstance(names, str) else names).items():
            REGISTRY[name] = functools.partial(model, **options)
        parts = [inspect.cleandoc(vars(owner).get("__doc__") or "").partition(_OPTIONS) for owner in model.__mro__]
        model.__doc__ = f"{parts[0][0].rstrip()}\n\n{_OPTIONS}" + "\n".join(part[2] for part in parts if part[2])
        return model

    return registered

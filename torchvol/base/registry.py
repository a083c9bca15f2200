"""The models by name: on the command line, and in the records of saved results.

Importing `torchvol.models` fills the tables.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torchvol.base.model import AnyModel
from torchvol.storage.records import LEARNT, Record, model_record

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


def restored_model(record: Record, given: Any) -> Any:
    """The model that has this record. `given` is an instance of the user's own class, or a model made of one."""
    name = record["class"]
    options = record["options"]
    if name in CLASSES and (part := CLASSES[name]._part):
        return _made_of_another(name, options | {part: restored_model(options[part], getattr(given, part, given))})
    template = CLASSES[name]() if name in CLASSES else given
    if template is None or type(template).__name__ != name.rpartition(".")[2]:
        raise ValueError(f"this fit is of the class {name}; pass an instance of it as `model`")
    if template is given:
        _check_same_options(options, given)
        options = {key: value for key, value in options.items() if key in LEARNT}
    _check_known(name, options, template)
    model = template._with(**{f"_{key}" if key in LEARNT else key: _frozen(value) for key, value in options.items()})
    model.__post_init__()
    return model.hold(**dict(model._held)) if model._held else model


def _made_of_another(name: str, options: Record) -> Any:
    """Such a model learns nothing from the data itself, so its constructor takes all of its options but `held`."""
    _check_known(name, options, CLASSES[name]())
    held = options.pop("held", None)
    model = CLASSES[name](**options)
    return model.hold(**dict(held)) if held else model


def _check_known(name: str, options: Record, template: Any) -> None:
    if unknown := [key for key in options if key not in (*template._settings, *LEARNT)]:
        raise ValueError(f"{name} has no option {unknown[0]!r}; the fit may be from a later version of torchvol")


def _check_same_options(options: Record, given: Any) -> None:
    given_options = model_record(given)["options"]
    keys = [key for key in given._settings if key[1:] not in LEARNT]
    # The first release wrote some options of a user's class that are now left out at their defaults.
    unwritten = {key: getattr(given, key) for key in keys if key not in given_options}
    if differing := [key for key in keys if (unwritten | options).get(key) != (unwritten | given_options)[key]]:
        raise ValueError(f"this fit has {differing[0]}={options.get(differing[0])!r}, unlike the model given")


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value

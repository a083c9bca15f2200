"""Models from their records in a saved manifest."""

from typing import Any

from torchvol.base.registry import CLASSES
from torchvol.storage.records import LEARNT, Record, model_record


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

"""The record of a call: the models and options by which a saved folder is known to be that of the same work.

A record leaves out every option that is at its default, unless `format_1.toml` lists it. So a new option leaves all
earlier records as they were, and nothing here needs to hear of it. In return, a default must never change.
"""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchvol.core.description import Configured
from torchvol.data.regressors import REGRESSORS
from torchvol.storage import folders

Record = dict[str, Any]

# Settings that come from the data or from `hold`. A model keeps them under a leading underscore.
LEARNT = (*(f"{name}_names" for name in REGRESSORS), "has_holes", "has_realized", "held")

_ALWAYS_WRITTEN = tomllib.loads(Path(__file__).with_name("format_1.toml").read_text("utf-8"))["always_written"]
# Format 1 leaves these out of the record of a user's class, even where the option is the user's own.
_DEFAULTS_OF_ANY_CLASS = {
    **{"regularize": False, "invertible": True, "targeting": False},
    **{"ma": 0, "in_mean": None, "leverage": False},
}


def recorded(owner: str, options: Mapping[str, Any], defaults: Mapping[str, Any]) -> Record:
    """The options that a record holds. `owner` names what they are the options of, such as "GARCH" or "FitPlan"."""
    always = _ALWAYS_WRITTEN.get(owner, "").split()
    return {
        key: value for key, value in options.items() if key in always or key not in defaults or value != defaults[key]
    }


def defaults_of(*owners: type) -> Record:
    """The default of each field of these dataclasses that has one."""
    fields = [field for owner in owners for field in dataclasses.fields(owner)]
    return {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}


def model_record(model: Configured) -> Record:
    """The class's name and its settings. A user's own class carries its module, so it is never taken for ours."""
    owner = type(model)
    built_in = next(base for base in owner.__mro__ if base.__module__.startswith("torchvol."))
    settings = {key[1:] if key[1:] in LEARNT else key: value for key, value in model._settings.items()}
    options = recorded(built_in.__name__, settings, defaults_of(built_in))
    # Format 1 writes a subclass of a model with margins as it does the model itself.
    if owner is not built_in and model._part != "margins":
        name = f"{owner.__module__}.{owner.__qualname__}"
        return folders.plain_json({"class": name, "options": recorded(name, options, _DEFAULTS_OF_ANY_CLASS)})
    options |= {key: model_record(value) for key, value in options.items() if isinstance(value, Configured)}
    return folders.plain_json({"class": owner.__name__, "options": options})

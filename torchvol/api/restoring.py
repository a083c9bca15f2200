"""Models from their records in a saved manifest."""

from typing import Any

from torchvol.base.model import AnyModel, Model
from torchvol.base.registry import CLASSES
from torchvol.models.dcc.dcc import PORTFOLIO_MODELS, PortfolioModel
from torchvol.models.panel.pooled import Pooled
from torchvol.storage import saved_results
from torchvol.storage.saved_results import LEARNT


def restored_model(record: dict[str, Any], given: Model | None) -> Model:
    name = record["class"]
    options = record["options"]
    if name == Pooled.__name__:
        return Pooled(restored_model(options["model"], getattr(given, "model", given)))
    template = CLASSES[name]() if name in CLASSES else given
    if template is None or type(template).__name__ != name.rpartition(".")[2]:
        raise ValueError(f"this fit is of the class {name}; pass an instance of it as `model`")
    if template is given:
        mine = saved_results.model_record(given)["options"]
        keys = [k for k in given._settings if k[1:] not in LEARNT]
        # A user's class may have had an option of its own under a name that is now left out at its default.
        unwritten = {key: getattr(given, key) for key in keys if key not in mine}
        if differing := [key for key in keys if (unwritten | options).get(key) != (unwritten | mine)[key]]:
            raise ValueError(f"this fit has {differing[0]}={options.get(differing[0])!r}, unlike the model given")
        options = {key: value for key, value in options.items() if key in LEARNT}
    elif unknown := [key for key in options if key not in (*template._settings, *LEARNT)]:
        raise ValueError(f"{name} has no option {unknown[0]!r}; the fit may be from a later version of torchvol")
    model = template._with(**{f"_{key}" if key in LEARNT else key: _frozen(value) for key, value in options.items()})
    model.__post_init__()  # type: ignore[attr-defined]
    return model.hold(**dict(model._held)) if model._held else model


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def restored_portfolio_model(record: dict[str, Any], margins: Model) -> PortfolioModel:
    options = record["options"] | {"margins": margins}
    held = dict(options.pop("held"))
    return PORTFOLIO_MODELS[record["class"].lower()](**options).hold(**held)


def restored_backtest_model(record: dict[str, Any], given: Any = None) -> AnyModel:
    if record["class"].lower() not in PORTFOLIO_MODELS:
        return restored_model(record, given)
    return restored_portfolio_model(
        record, restored_model(record["options"]["margins"], getattr(given, "margins", given))
    )

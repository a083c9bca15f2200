"""`load`: a saved result, back as the object that saved it."""

import math
import os
from pathlib import Path
from typing import Any

from torchvol.api.backtest_result import Backtest
from torchvol.base.fit import Fit
from torchvol.base.model import Model
from torchvol.base.registry import CLASSES
from torchvol.fitting.estimates import STATUSES
from torchvol.models.dcc.dcc import PORTFOLIO_MODELS
from torchvol.models.dcc.fit import PortfolioFit
from torchvol.models.stochastic.posterior import Posterior
from torchvol.models.stochastic.saving import load_posterior
from torchvol.models.stochastic.sv import SampledModel
from torchvol.storage import folders, saved_results
from torchvol.storage.saved_results import LEARNT


def load(path: str | os.PathLike[str], model: Model | None = None) -> Any:
    """The fit, `Posterior` or `Backtest` that was saved in a folder. A command's folder with several gives a dict.

    Args:
        path: The folder.
        model: For a fit of your own model class, an instance of it, since loading never imports code.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> fit = tv.GARCH().fit(returns)
        >>> fit.save("garch")
        >>> tv.load("garch")
        <Fit of GARCH() to 2 series: 2 converged>
    """
    folder = Path(path)
    manifest = folders.read_manifest(folder)
    if not manifest["complete"]:
        raise ValueError(f"the {manifest['kind']} in {folder} is unfinished; run the same command again to finish it")
    try:
        if manifest["kind"] == "backtest":
            return Backtest._load(folder, manifest)
        if manifest["kind"] == "collection":
            return {name: load(_member(folder, member), model) for name, member in manifest["members"].items()}
        restored = _restored_model(manifest["model"], getattr(model, "margins", model))
        if manifest["kind"] == "posterior" and isinstance(restored, SampledModel):
            kept = load_posterior(folder, manifest, restored._dynamics)
            return Posterior(restored._dynamics, *kept, "auto", manifest["options"])
        fit = restored._result(saved_results.load_fit(folder, manifest, restored._dynamics))
        return _with_correlations(fit, manifest["correlations"]) if manifest["kind"] == "portfolio" else fit
    except KeyError as error:
        raise ValueError(f"{folder / folders.MANIFEST} is damaged: it lacks {error}") from error
    except (AttributeError, IndexError) as error:
        raise ValueError(f"{folder / folders.MANIFEST} is damaged: {error}") from error


def _with_correlations(margins: Fit, record: dict[str, Any]) -> PortfolioFit:
    options = record["options"] | {"margins": margins.model}
    held = dict(options.pop("held"))
    model = PORTFOLIO_MODELS[record["class"].lower()](**options).hold(**held)
    params = margins._fitted.estimates.params.new_tensor(record["params"] or [math.nan] * len(model.param_names))
    return PortfolioFit._at(model, margins, params, STATUSES.index(record["status"]))


def _member(folder: Path, name: str) -> Path:
    if Path(name).name != name or name in ("", ".."):
        raise ValueError(f"{folder / folders.MANIFEST} is damaged: {name!r} is not a folder inside it")
    return folder / name


def _restored_model(record: dict[str, Any], given: Model | None) -> Model:
    name = record["class"]
    options = record["options"]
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

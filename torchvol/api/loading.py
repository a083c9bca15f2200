"""`load`: a saved result, back as the object that saved it."""

import math
import os
from pathlib import Path
from typing import Any

from torchvol.backtesting.result import Backtest
from torchvol.base.fit import Fit
from torchvol.base.model import Model
from torchvol.base.registry import restored_model
from torchvol.fitting.estimates import STATUSES
from torchvol.models.dcc.fit import PortfolioFit
from torchvol.models.stochastic.posterior import Posterior, load_posterior
from torchvol.models.stochastic.sv import SampledModel
from torchvol.money.risk import last_night_in
from torchvol.storage import folders, saved_results


def load(path: str | os.PathLike[str], model: Model | None = None) -> Any:
    """The fit, `Posterior` or `Backtest` that was saved in a folder. A command's folder with several gives a dict.

    The ledger of `tv.risk` gives the `Risk` of its last night.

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
        if manifest["kind"] == "ledger":
            return last_night_in(folder)
        if manifest["kind"] == "collection":
            return {name: load(_member(folder, member), model) for name, member in manifest["members"].items()}
        restored = restored_model(manifest["model"], getattr(model, "margins", model))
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
    model = restored_model(record, margins.model)
    params = margins._fitted.estimates.params.new_tensor(record["params"] or [math.nan] * len(model.param_names))
    return PortfolioFit._at(model, margins, params, STATUSES.index(record["status"]))


def _member(folder: Path, name: str) -> Path:
    if Path(name).name != name or name in ("", ".."):
        raise ValueError(f"{folder / folders.MANIFEST} is damaged: {name!r} is not a folder inside it")
    return folder / name

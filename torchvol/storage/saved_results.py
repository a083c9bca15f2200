"""Fits in the saved format. Nothing in a saved folder is ever run as code."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchvol.core import Description, Dynamics
from torchvol.fitting.estimates import STATUSES, Estimates, status_names
from torchvol.fitting.fitted import Fitted
from torchvol.fitting.panel import Panel
from torchvol.storage import folders, saved_panels, saved_tables

Manifest = dict[str, Any]

# Options newer than the format. A record leaves them out at their defaults, so older folders still match their call.
_UNWRITTEN_DEFAULTS = (
    *(("regularize", False), ("invertible", True), ("targeting", False)),
    *(("ma", 0), ("in_mean", None), ("leverage", False)),
)
# Settings that come from the data or from `hold`. A model keeps them under a leading underscore.
LEARNT = ("x_names", "variance_x_names", "transition_x_names", "has_holes", "has_realized", "held")


def model_record(model: Description) -> dict[str, Any]:
    """The class's name and every setting. A user's own class carries its module, so it is never taken for ours."""
    owner = type(model)
    is_built_in = owner.__module__.startswith("torchvol.")
    name = owner.__name__ if is_built_in else f"{owner.__module__}.{owner.__qualname__}"
    settings = {key[1:] if key[1:] in LEARNT else key: value for key, value in model._settings.items()}
    unwritten = list(_UNWRITTEN_DEFAULTS)
    if is_built_in:
        # A newer model may have another default under the same name, or be made of another model.
        defaults = {option.name: option.default for option in dataclasses.fields(model)}
        unwritten = [(key, value) for key, value in unwritten if defaults.get(key, value) == value]
        settings |= {key: model_record(value) for key, value in settings.items() if isinstance(value, Description)}
    options = {key: value for key, value in settings.items() if (key, value) not in unwritten}
    return folders.plain_json({"class": name, "options": options})


def save_with_panel(
    folder: Path, kind: str, identity: Manifest, record: Manifest, panel: Panel, tables: Mapping[str, pd.DataFrame]
) -> None:
    manifest = folders.claim(folder, kind, identity)
    layout, of_panel = saved_panels.panel_tables(panel)
    saved_tables.finish(folder, manifest | record | {"panel": layout}, {**tables, **of_panel})


def identity_of(model: Dynamics, panel: Panel, estimates: Tensor) -> Manifest:
    digest = hashlib.sha256(estimates.nan_to_num().cpu().numpy().tobytes()).hexdigest()
    return {"model": model_record(model.source), "data": saved_panels.fingerprint(panel), "estimates": digest}


def status_codes(table: pd.DataFrame) -> Tensor:
    return torch.tensor([STATUSES.index(name) for name in table["status"]], device="cpu")


def as_tensor(values: pd.DataFrame | pd.Series, dtype: type = float) -> Tensor:
    return torch.from_numpy(values.to_numpy(dtype, copy=True))


def fit_identity(fitted: Fitted) -> Manifest:
    return identity_of(fitted.model, fitted.panel, fitted.estimates.params)


def save_fit(
    fitted: Fitted, folder: Path, identity: Manifest | None = None, kind: str = "fit", more: Manifest | None = None
) -> None:
    """`identity` replaces the usual one where the folder was claimed before the work. `more` joins the manifest."""
    model = fitted.model
    estimates = fitted.estimates
    counts = {
        "iterations": estimates.iterations,
        "starts_at_best": estimates.starts_at_best,
        "fitted_rows": fitted.fitted_lengths,
    }
    tables = {
        "params": pd.DataFrame(estimates.params.cpu().numpy(), columns=model.space.names),
        "status": pd.DataFrame(
            {"status": status_names(estimates.status), **{k: v.cpu().numpy() for k, v in counts.items()}}
        ),
    }
    record = {"model": model_record(model.source), "options": fitted.options, "estimated": fitted.estimated}
    save_with_panel(folder, kind, identity or fit_identity(fitted), record | (more or {}), fitted.panel, tables)


def load_fit(folder: Path, manifest: Manifest, model: Dynamics) -> Fitted:
    table = functools.partial(saved_tables.read_table, folder, manifest)
    panel = saved_panels.restored_panel(manifest["panel"], table)
    status = table("status")
    params = as_tensor(table("params").reindex(status.index)[model.space.names])
    iterations, at_best, lengths = (
        as_tensor(status[name], int) for name in ("iterations", "starts_at_best", "fitted_rows")
    )
    estimates = Estimates(params, status_codes(status), iterations, at_best)
    return Fitted(model, panel, estimates, "auto", manifest["estimated"], manifest["options"], lengths)

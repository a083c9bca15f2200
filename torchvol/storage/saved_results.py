"""Fits in the saved format. Nothing in a saved folder is ever run as code."""

import functools
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchvol.core import Dynamics
from torchvol.fitting.estimates import STATUSES, Estimates, status_names
from torchvol.fitting.panel import Panel
from torchvol.jobs.fitted import Fitted
from torchvol.storage import folders, saved_panels, saved_tables
from torchvol.storage.records import model_record

Manifest = dict[str, Any]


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
    fitted_type = model.source._fitted_type
    return fitted_type(model, panel, estimates, "auto", manifest["estimated"], manifest["options"], lengths)

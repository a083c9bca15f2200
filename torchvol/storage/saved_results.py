"""Fits and their panels in the saved format. Nothing in a saved folder is ever run as code."""

import contextlib
import functools
import hashlib
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.core import Dynamics
from torchvol.data import Admitted
from torchvol.fitting.estimates import STATUSES, Estimates, status_names
from torchvol.fitting.panel import Panel
from torchvol.jobs.fitted import Fitted
from torchvol.storage import folders, saved_tables
from torchvol.storage.records import model_record

Manifest = dict[str, Any]


def _cells(panel: Panel) -> tuple[np.ndarray, ...]:
    """The series and the packed row of every observation."""
    return np.nonzero(np.arange(len(panel.index)) < panel.lengths.cpu().numpy()[:, None])


def fingerprint(panel: Panel) -> str:
    """A SHA-256 of the values and their labels."""
    digest = hashlib.sha256()
    for labels in (panel.index, panel.series, pd.Index([]) if panel.maturities is None else panel.maturities):
        dated = isinstance(labels, pd.DatetimeIndex) and labels.tz is None
        digest.update(
            labels.as_unit("us").asi8.astype("<i8").tobytes() if dated else "\0".join(map(str, labels)).encode()
        )
    for lane, length in enumerate(panel.lengths.tolist()):
        digest.update(panel.positions[:length, lane].astype("<i8").tobytes())
        for name in sorted(panel.rows.keys() - {"present"}):
            values = panel.rows[name][:length, lane].cpu().numpy()
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


def panel_tables(panel: Panel) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """What goes into the manifest, and the tables `data`, `rows`, `series` and perhaps `maturities`."""
    series, row = _cells(panel)
    data = {"series": series, "row": panel.positions[row, series]}
    for name, values in panel.rows.items():
        array = values.cpu().numpy()[row, series]
        data |= {name: array} if array.ndim == 1 else {f"{name}_{at}": column for at, column in enumerate(array.T)}
    axes = {"rows": panel.index, "series": panel.series, "maturities": panel.maturities}
    axes = {name: labels for name, labels in axes.items() if labels is not None}
    layout = {
        "shapes": {name: values.shape[2:] for name, values in panel.rows.items()},
        "axis_names": {name: labels.names for name, labels in axes.items()},
        "frequency": getattr(panel.index, "freqstr", None) if isinstance(panel.index, pd.DatetimeIndex) else None,
        "is_batch": panel.is_batch,
    }
    labelled = {name: pd.DataFrame({"label": labels.to_flat_index()}) for name, labels in axes.items()}
    return layout, labelled | {"data": pd.DataFrame(data)}


def restored_panel(layout: dict[str, Any], table: Callable[[str], pd.DataFrame]) -> Panel:
    axes = {}
    for axis, names in layout["axis_names"].items():
        labels = table(axis)["label"]
        axes[axis] = (
            pd.MultiIndex.from_tuples(labels, names=names) if len(names) > 1 else pd.Index(labels).rename(names[0])
        )
    if layout["frequency"]:
        # A calendar of the user's own, with holidays, can't be rebuilt from its name.
        with contextlib.suppress(ValueError):
            axes["rows"].freq = layout["frequency"]
    data = table("data")
    size = (len(axes["rows"]), len(axes["series"]))
    cells = (data["row"].to_numpy(), data["series"].to_numpy())
    present = np.zeros(size, bool)
    arrays = {}
    present[cells] = True
    for name, shape in layout["shapes"].items():
        arrays[name] = np.full((*size, *shape), np.nan)
        arrays[name][cells] = data[[f"{name}_{at}" for at in range(math.prod(shape))] if shape else name].to_numpy()
    admitted = Admitted(arrays, present, axes["rows"], axes["series"], axes.get("maturities"), layout["is_batch"])
    return Panel.pack(admitted, torch.device("cpu"))


def save_with_panel(
    folder: Path, kind: str, identity: Manifest, record: Manifest, panel: Panel, tables: Mapping[str, pd.DataFrame]
) -> None:
    manifest = folders.claim(folder, kind, identity)
    layout, of_panel = panel_tables(panel)
    saved_tables.finish(folder, manifest | record | {"panel": layout}, {**tables, **of_panel})


def identity_of(model: Dynamics, panel: Panel, estimates: Tensor) -> Manifest:
    digest = hashlib.sha256(estimates.nan_to_num().cpu().numpy().tobytes()).hexdigest()
    return {"model": model_record(model.source), "data": fingerprint(panel), "estimates": digest}


def status_codes(table: pd.DataFrame) -> Tensor:
    return torch.tensor([STATUSES.index(name) for name in table["status"]], device="cpu")


def as_tensor(values: pd.DataFrame | pd.Series, dtype: type = float) -> Tensor:
    return torch.from_numpy(values.to_numpy(dtype, copy=True))


def fit_identity(fitted: Fitted) -> Manifest:
    return identity_of(fitted.model, fitted.panel, fitted.estimates.params)


def save_fit(
    fitted: Fitted, folder: Path, identity: Manifest | None = None, kind: str = "fit", more: Manifest | None = None
) -> None:
    """Save a fit. `identity` is that of a folder that was claimed before the work, and `more` joins the manifest."""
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
    panel = restored_panel(manifest["panel"], table)
    status = table("status")
    params = as_tensor(table("params").reindex(status.index)[model.space.names])
    iterations, at_best, lengths = (
        as_tensor(status[name], int) for name in ("iterations", "starts_at_best", "fitted_rows")
    )
    estimates = Estimates(params, status_codes(status), iterations, at_best)
    fitted_type = model.source._fitted_type
    return fitted_type(model, panel, estimates, "auto", manifest["estimated"], manifest["options"], lengths)

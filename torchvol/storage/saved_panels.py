"""A panel as tables and back, and its fingerprint."""

import contextlib
import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchvol.data import Admitted
from torchvol.fitting.panel import Panel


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

"""A posterior in the saved format."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd

from torchvol.core import Dynamics, Values
from torchvol.fitting.estimates import status_names
from torchvol.fitting.panel import Panel
from torchvol.storage import saved_panels, saved_tables
from torchvol.storage.records import model_record
from torchvol.storage.saved_results import Manifest, as_tensor, identity_of, save_with_panel, status_codes


def save_posterior(
    model: Dynamics, panel: Panel, kept: Values, options: Manifest, folder: Path, identity: Manifest | None = None
) -> None:
    arrays = {name: values.cpu().numpy() for name, values in kept.items()}
    regimes = [f"regime_{k + 1}" for k in range(arrays["regimes"].shape[-1])]
    by_draw = np.concatenate([arrays["params"], arrays["last"]], -1)
    by_row = np.dstack([arrays["variance"], arrays["volatility"], arrays["regimes"]])
    tables = {
        "status": pd.DataFrame({"status": status_names(kept.status)}),
        "draws": _long(by_draw, ["series", "chain", "draw"], [*model.space.names, "x", *regimes]),
        "smoothed": _long(by_row, ["series", "observation"], ["variance", "volatility", *regimes]),
    }
    if "paths" in kept:
        tables["paths"] = pd.DataFrame({"variance": arrays["paths"].ravel()})
    record = {"model": model_record(model.source), "options": options, "seed": options["seed"]}
    save_with_panel(folder, "posterior", identity or identity_of(model, panel, kept.params), record, panel, tables)


def _long(array: np.ndarray, axes: list[str], columns: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(map(range, array.shape[:-1]), names=axes)
    return pd.DataFrame(array.reshape(-1, len(columns)), index, columns).reset_index()


def load_posterior(folder: Path, manifest: Manifest, model: Dynamics) -> tuple[Panel, Values]:
    table = functools.partial(saved_tables.read_table, folder, manifest)
    panel = saved_panels.restored_panel(manifest["panel"], table)
    draws = table("draws")
    smoothed = table("smoothed")
    regimes = [name for name in draws.columns if name.startswith("regime_")]
    per_draw = (len(panel.series), manifest["options"]["chains"], manifest["options"]["draws"], -1)
    kept = Values(
        params=as_tensor(draws[model.space.names]).reshape(per_draw),
        last=as_tensor(draws[["x", *regimes]]).reshape(per_draw),
    )
    per_row = (len(panel.series), len(smoothed) // len(panel.series))
    kept.update({name: as_tensor(smoothed[name]).reshape(per_row) for name in ("variance", "volatility")})
    kept.update(
        regimes=as_tensor(smoothed[regimes]).reshape(*per_row, len(regimes)), status=status_codes(table("status"))
    )
    if "paths" in manifest["tables"]:
        kept["paths"] = as_tensor(table("paths")["variance"]).reshape(per_draw)
    return panel, kept

"""Tables as Parquet for keeping, with labels of any usual type, and as CSV for spreadsheets."""

import datetime
import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchvol.storage import folders

_ENCODED = "torchvol_json_columns"


def _to_json(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_to_json(part) for part in label]
    if isinstance(label, pd.Period):
        return {"period": str(label), "freq": label.freqstr}
    if isinstance(label, datetime.date):
        return {"timestamp" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    label = label.item() if isinstance(label, np.generic) else label
    if label is not None and not isinstance(label, str | int | float):
        raise TypeError(f"the label {label!r} can't be saved; use text, numbers, dates or tuples of those")
    return label


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_from_json, value))
    if not isinstance(value, dict):
        return value
    if "period" in value:
        return pd.Period(value["period"], value["freq"])
    return pd.Timestamp(value["timestamp"]) if "timestamp" in value else datetime.date.fromisoformat(value["date"])


def _recoded(column: pd.Series, convert: Any) -> np.ndarray:
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return np.fromiter(map(convert, labels), object, len(labels))[codes]


def finish(
    folder: Path, manifest: dict[str, Any], tables: Mapping[str, pd.DataFrame], kept: Mapping[str, str] | None = None
) -> None:
    """Write the tables, and then the manifest that vouches for them. `kept` has the checksums of earlier ones."""
    with folders.exclusive(folder):
        checksums = {name: _write_table(table, folder / f"{name}.parquet") for name, table in tables.items()}
        folders.write_manifest(folder, manifest | {"complete": True, "tables": {**(kept or {}), **checksums}})
        folders.remove_partials(folder)


def _write_table(table: pd.DataFrame, path: Path) -> str:
    """It gives the file's checksum."""
    mixed = [c for c in table.columns if table[c].dtype == object and pd.api.types.infer_dtype(table[c]) != "string"]
    stored = table.assign(**{c: _recoded(table[c], lambda label: json.dumps(_to_json(label))) for c in mixed})
    stored.attrs = {_ENCODED: mixed}
    folders.write_atomically(path, functools.partial(stored.to_parquet, index=False))
    return folders.checksum(path)


def read_table(folder: Path, manifest: dict[str, Any], name: str) -> pd.DataFrame:
    path = folder / f"{name}.parquet"
    if not path.is_file() or folders.checksum(path) != manifest["tables"].get(name):
        raise ValueError(f"{path} is missing, or has changed since it was saved")
    table = pd.read_parquet(path)
    mixed = table.attrs.get(_ENCODED, [])
    table.attrs = {}
    return table.assign(**{c: _recoded(table[c], lambda text: _from_json(json.loads(text))) for c in mixed})


def _as_text(value: Any) -> Any:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value


def export_csv(table: pd.DataFrame, path: Path) -> None:
    flat = table.copy() if table.index.names == [None] else table.reset_index()
    for name in flat.columns:
        if flat[name].dtype.kind in "OU" or isinstance(flat[name].dtype, pd.StringDtype):
            flat[name] = _recoded(flat[name], _as_text)
    flat.columns = [_as_text(name) for name in flat.columns]
    # Without the byte-order mark, Excel reads the file in the system's old code page and garbles the names.
    folders.write_atomically(path, lambda partial: flat.to_csv(partial, index=False, encoding="utf-8-sig"))


def as_long_table(table: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """Numbers under labels of any type, which can't be the names of Parquet's columns."""
    if isinstance(table, pd.Series):
        return pd.DataFrame({"column": table.index.to_flat_index(), "value": table.to_numpy()})
    row, column = np.indices(table.shape).reshape(2, -1)
    labels = {"row": table.index.to_flat_index()[row], "column": table.columns.to_flat_index()[column]}
    return pd.DataFrame(labels | {"value": table.to_numpy().ravel()})


def from_long_table(table: pd.DataFrame) -> pd.Series | pd.DataFrame:
    columns = pd.Index(table["column"].unique(), tupleize_cols=False)
    if "row" not in table:
        return pd.Series(table["value"].to_numpy(), columns)
    rows = pd.Index(table["row"].unique(), tupleize_cols=False)
    return pd.DataFrame(table["value"].to_numpy().reshape(len(rows), len(columns)), rows, columns)

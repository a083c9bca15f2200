"""The flags that a report was written with, kept in its folder so that it can be written again with the same result."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.storage import folders, saved_tables

_KEY = "report"
_PREFIX = "report-"


def remember(folder: Path, options: Mapping[str, Any]) -> None:
    """Each option is a plain value, a table or a dict of tables. They replace those of an earlier report."""
    tables: dict[str, pd.DataFrame] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            name = f"{_PREFIX}{len(tables) + 1}"
            by_number = value.set_axis([str(number) for number in range(value.shape[1])], axis=1)
            tables[name] = by_number.rename_axis("row").reset_index()
            return {"table": name, "index": value.index.name, "columns": list(value.columns)}
        if isinstance(value, Mapping):
            return {"each": {name: encoded(part) for name, part in value.items()}}
        return {"value": value}

    record = {name: encoded(value) for name, value in options.items()}
    manifest = folders.read_manifest(folder)
    saved_tables.finish(folder, manifest | {_KEY: record}, tables, kept=manifest["tables"])


def recall(folder: Path, manifest: dict[str, Any]) -> dict[str, Any] | None:
    """None for a folder that has no record of them."""

    def decoded(record: dict[str, Any]) -> Any:
        if "table" in record:
            table = saved_tables.read_table(folder, manifest, record["table"]).set_index("row")
            return table.rename_axis(record["index"]).set_axis(record["columns"], axis=1)
        if "each" in record:
            return {name: decoded(part) for name, part in record["each"].items()}
        return record["value"]

    return decoded({"each": manifest[_KEY]}) if _KEY in manifest else None

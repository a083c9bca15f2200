"""Files whose columns have types: Parquet, Feather, Stata and JSON."""

import io
import json
import struct
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchvol.data import vocabulary
from torchvol.data.dates import looks_like_date
from torchvol.data.vocabulary import is_time_heading, word
from torchvol.errors import argument
from torchvol.reading import limits
from torchvol.reading.layout import Table
from torchvol.reading.numbers import without_missing


def _parquet(raw: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(raw))
    limits.check_limit("cells", file.metadata.num_rows * file.metadata.num_columns, limits.MOST_CELLS)
    return file.read().to_pandas()


def _feather(raw: bytes) -> pd.DataFrame:
    if raw.startswith(b"FEA1"):
        return pd.read_feather(io.BytesIO(raw))
    file = pa.ipc.open_file(pa.BufferReader(raw))
    batches = []
    cells = 0
    for number in range(file.num_record_batches):
        batch = file.get_batch(number)
        batches.append(batch)
        cells = cells + batch.num_rows * batch.num_columns
        limits.check_limit("cells", cells, limits.MOST_CELLS)
    return pa.Table.from_batches(batches, file.schema).to_pandas()


def _json(raw: bytes) -> pd.DataFrame:
    """Records or rows, in an array, under one key, or one to a line; or a table as pandas writes it."""
    try:
        content: Any = json.loads(raw)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        content = [json.loads(line) for line in raw.splitlines() if line.strip()]
    if isinstance(content, dict) and {"columns", "data"} <= content.keys():
        return pd.DataFrame(content["data"], content.get("index"), content["columns"])
    if isinstance(content, dict):
        tables = [
            part for part in content.values() if isinstance(part, list) and part and isinstance(part[0], dict | list)
        ]
        if len(tables) > 1:
            raise ValueError("it holds more than one list of records")
        content = tables[0] if tables else content
    frame = pd.DataFrame(content)
    if len(frame.columns) and looks_like_date(str(frame.columns[0])):
        frame = frame.T.infer_objects()
    return frame.set_axis([""] * frame.shape[1], axis=1) if isinstance(frame.columns, pd.RangeIndex) else frame


_READERS = {
    "parquet": _parquet,
    "feather": _feather,
    "stata": lambda raw: pd.read_stata(io.BytesIO(raw)),
    "json": _json,
}


def typed_table(form: str, raw: bytes, date_name: str | None) -> Table:
    try:
        frame = _READERS[form](raw)
    except (
        pa.ArrowException,
        ValueError,
        TypeError,
        KeyError,
        IndexError,
        OSError,
        struct.error,
        RecursionError,
    ) as error:
        raise ValueError(f"this {form} file can't be read as a table: {error}") from error
    limits.check_limit("cells", frame.size, limits.MOST_CELLS)
    if frame.empty:
        raise ValueError("the file is empty")
    labels = [tuple(map(str, label)) if isinstance(label, tuple) else (str(label), "") for label in frame.columns]
    if not any(word(label[0]) in vocabulary.FIELDS for label in labels) and all(label[1] for label in labels):
        labels = [label[::-1] for label in labels]
    values = [frame.iloc[:, at] for at in range(frame.shape[1])]
    if not isinstance(frame.index, pd.RangeIndex):
        labels = [(str(name or ""), "") for name in frame.index.names] + labels
        values = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)] + values
    names = [label[0] for label in labels]
    columns = [_as_cells(pd.Series(column)) for column in values]
    if date_name is not None and date_name not in names:
        raise ValueError(f"there is no column {date_name!r} for {argument('date_column')}")
    dated = [at for at, cells in enumerate(columns) if _holds_dates(cells, names[at])]
    date_column = (
        names.index(date_name)
        if date_name
        else min(dated, key=lambda at: word(names[at]) not in vocabulary.DATE, default=None)
    )
    return Table(names, [label[1] for label in labels], columns, np.arange(1, len(frame) + 1), date_column)


def _as_cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "iu":
        return pa.array(column)
    if column.dtype.kind in "fb":
        return pa.array(column.to_numpy(float, na_value=np.nan), from_pandas=True)
    return without_missing(pa.array(column.astype(str).mask(column.isna(), "").tolist(), pa.string()))


def _holds_dates(cells: pa.Array, name: str) -> bool:
    first = cells.drop_null()[:1].cast(pa.string()).to_pylist()
    return bool(first) and looks_like_date(first[0]) and (pa.types.is_string(cells.type) or is_time_heading(name))

"""A Parquet file as a table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchvol.data import vocabulary
from torchvol.data.dates import looks_like_date
from torchvol.data.vocabulary import word
from torchvol.io import limits
from torchvol.io.layout import Table
from torchvol.io.numbers import without_missing


def parquet_table(path: Path, date_name: str | None) -> Table:
    try:
        file = pq.ParquetFile(path)
        limits.check_limit("cells", file.metadata.num_rows * file.metadata.num_columns, limits.MOST_CELLS)
        frame = file.read().to_pandas()
    except pa.ArrowException as error:
        raise ValueError(f"this Parquet file is damaged: {error}") from error
    if frame.empty:
        raise ValueError("the file is empty")
    labels = [tuple(map(str, label)) if isinstance(label, tuple) else (str(label), "") for label in frame.columns]
    if not any(word(label[0]) in vocabulary.FIELDS for label in labels) and all(label[1] for label in labels):
        labels = [label[::-1] for label in labels]
    values = [frame.iloc[:, at] for at in range(frame.shape[1])]
    if not isinstance(frame.index, pd.RangeIndex):
        labels = [(str(name or ""), "") for name in frame.index.names] + labels
        values = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)] + values
    names, columns = [label[0] for label in labels], [_as_cells(pd.Series(column)) for column in values]
    if date_name is not None and date_name not in names:
        raise ValueError(f"there is no column {date_name!r} for `date_column`")
    dated = [at for at, cells in enumerate(columns) if _holds_dates(cells, names[at])]
    date_column = names.index(date_name) if date_name else next(iter(dated), None)
    return Table(names, [label[1] for label in labels], columns, np.arange(1, len(frame) + 1), date_column)


def _as_cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "fiub":
        return pa.array(column.to_numpy(float, na_value=np.nan), from_pandas=True)
    return without_missing(pa.array(column.astype(str).mask(column.isna(), "").tolist(), pa.string()))


def _holds_dates(cells: pa.Array, name: str) -> bool:
    first = cells.drop_null()[:1].cast(pa.string()).to_pylist()
    return (
        bool(first) and looks_like_date(first[0]) and (pa.types.is_string(cells.type) or word(name) in vocabulary.DATE)
    )

"""Whatever the user passes as data becomes a float DataFrame (time, series) here, or an error that names the place."""

from typing import Any

import numpy as np
import pandas as pd

from torchvol.data import vocabulary
from torchvol.data.dates import looks_like_time
from torchvol.data.timeline import as_dates, check_time_order, in_time
from torchvol.data.vocabulary import word
from torchvol.data.wording import label
from torchvol.errors import list_some

# A second index level with such a name or type divides the day, and names no series.
_PARTS_OF_A_DAY = frozenset(("time", "hour", "minute", "second", "bar", "step", "period"))
_TIME_TYPES = ("time", "timedelta", "timedelta64", "datetime", "datetime64", "date", "period")

Data = Any


def is_foreign_table(data: Any) -> bool:
    """Whether it is a table of polars, Arrow or the like."""
    return not isinstance(data, pd.DataFrame | pd.Series) and any(
        hasattr(type(data), name) for name in ("collect_schema", "column_names")
    )


def as_pandas(data: Any) -> Any:
    """A table as a pandas one, with any column of dates in its index. Anything else is left as it is."""
    if is_foreign_table(data):
        import narwhals  # Only those who pass such a table wait for it.

        if type(data).__name__ == "RecordBatch":
            import pyarrow

            data = pyarrow.Table.from_batches([data])
        table = narwhals.from_native(data)
        data = (table.collect() if isinstance(table, narwhals.LazyFrame) else table).to_arrow().to_pandas()
    if not isinstance(data, pd.DataFrame) or data.shape[1] < 2 or data.index.nlevels > 1 or data.columns.nlevels > 1:
        return data
    suspects = [
        at
        for at, (name, dtype) in enumerate(data.dtypes.items())
        if dtype.kind not in "fiub" or (dtype.kind in "iu" and word(name) in vocabulary.DATE)
    ]
    if not suspects or as_dates(data.index) is not None:
        return data
    for at in suspects:
        if (dates := as_dates(pd.Index(data.iloc[:, at]))) is not None:
            return data.iloc[:, [other for other in range(data.shape[1]) if other != at]].set_axis(dates)
    return data


def value_tables(data: Any, name: str) -> dict[Any, pd.DataFrame]:
    """A (time, series) table for each value column of a long table. Empty for data of any other shape."""
    if not isinstance(data, pd.Series | pd.DataFrame) or (long := _long_form(pd.DataFrame(data))) is None:
        return {}
    times, keys, values = long
    if keys.hasnans or times.hasnans:
        raise ValueError(f"{name} has no date or no series in row {int(np.argmax(keys.isna() | times.isna()))}")
    if (repeated := pd.MultiIndex.from_arrays([times, keys]).duplicated()).any():
        at = int(repeated.argmax())
        raise ValueError(f"{name} has {label(keys[at])} on the date {label(times[at])} more than once")
    rows, dates = pd.factorize(times)
    columns, series = pd.factorize(keys)
    order = np.argsort(in_time(dates))
    names = pd.Index(list(series), name=keys.name)
    wide = values.set_axis(pd.MultiIndex.from_arrays([rows, columns])).unstack().iloc[order]
    return {column: wide[column].set_axis(dates[order].rename(times.name)).set_axis(names, axis=1) for column in values}


def as_wide(data: Any, name: str) -> Any:
    tables = value_tables(data, name)
    if len(tables) > 1:
        raise ValueError(f"{name} is a long table with the value columns {list_some(tables)}; pass only one of them")
    return next(iter(tables.values()), data)


def _long_form(frame: pd.DataFrame) -> tuple[pd.Index, pd.Index, pd.DataFrame] | None:
    """Each row's time, its series, and its values."""
    if frame.index.nlevels == 2:
        first, second = (frame.index.get_level_values(level) for level in (0, 1))
        for times, keys in ((first, second), (second, first)):
            if as_dates(times) is not None and _names_series(keys):
                return times, keys, frame
        for times, keys in ((first, second), (second, first)):
            if times.dtype.kind in "iu" and keys.inferred_type == "string" and times.nunique() > 12:
                return times, keys, frame
        return None
    if frame.shape[1] < 2 or frame.columns.nlevels > 1 or frame.columns.has_duplicates:
        return None
    for column, dtype in frame.dtypes.items():
        is_text = dtype.kind not in "fiub" and pd.api.types.infer_dtype(frame[column]) in ("string", "categorical")
        if not is_text and (dtype.kind == "f" or word(column) not in vocabulary.KEY):
            continue
        if frame.index.has_duplicates or (
            is_text and word(column) in vocabulary.KEY and as_dates(frame.index) is not None
        ):
            return frame.index, pd.Index(frame[column]), frame.drop(columns=column)
    return None


def _names_series(keys: pd.Index) -> bool:
    if keys.inferred_type in _TIME_TYPES or word(keys.name) in _PARTS_OF_A_DAY:
        return False
    return not (len(keys) and isinstance(keys[0], str) and looks_like_time(keys[0]))


def unstacked(values: pd.Series, level: str) -> pd.DataFrame:
    """One of its two index levels as columns, with rows and columns in the order in which they first appear.

    pandas 2.2's own `unstack(sort=False)` can put values under the wrong labels.
    """
    (other,) = (name for name in values.index.names if name != level)
    rows, row_labels = values.index.get_level_values(other).factorize()
    columns, column_labels = values.index.get_level_values(level).factorize()
    table = np.full((len(row_labels), len(column_labels)), np.nan)
    table[rows, columns] = values.to_numpy(float)
    return pd.DataFrame(table, row_labels.rename(other), column_labels.rename(level))


def ragged_range(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For counts (2, 3): the owners (0, 0, 1, 1, 1) and the numbers (0, 1, 0, 1, 2)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def is_labelled(data: Data) -> bool:
    """Whether its columns have names."""
    return isinstance(data, pd.Series | pd.DataFrame) or is_foreign_table(data)


def has_row_labels(data: Data) -> bool:
    """A table with no index has them only in a column of dates."""
    return is_labelled(data) and (not is_foreign_table(data) or not isinstance(as_pandas(data).index, pd.RangeIndex))


def as_frame(data: Data, name: str = "data") -> pd.DataFrame:
    """(time, series) floats. NaN stays; text, infinity and disordered dates are refused."""
    data = as_wide(as_pandas(data), name)
    if hasattr(data, "detach"):
        data = data.detach().cpu().double().numpy()
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if not is_labelled(data):
        if not isinstance(data, list | tuple) and not hasattr(data, "__array__"):
            raise TypeError(f"{name} must be a Series, DataFrame, array or tensor, not {type(data).__name__}")
        data = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
        if data.ndim not in (1, 2):
            raise ValueError(f"{name} must have the shape (time,) or (time, series), not {data.shape}")
        if data.dtype == float and data.size and not np.isinf(data).any():
            return pd.DataFrame(data)
    frame = pd.DataFrame(data)
    if frame.empty:
        raise ValueError(f"{name} is empty: it has {frame.shape[0]} rows and {frame.shape[1]} columns")
    columns = frame.columns.to_flat_index()
    if columns.has_duplicates:
        raise ValueError(f"{name} has more than one column named {label(columns[columns.duplicated()][0])!r}")
    check_time_order(frame.index, name)
    dtypes = frame.dtypes.tolist()
    for position, dtype in enumerate(dtypes):
        if dtype.kind not in "fiub":
            _check_numbers(frame.iloc[:, position], name)
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in set(dtypes))
    values = frame.to_numpy(float) if plain else frame.astype(object).mask(frame.isna(), np.nan).to_numpy(float)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"{name} has an infinite value in column {label(columns[column])!r} at {label(frame.index[row])}"
        )
    return pd.DataFrame(values, frame.index, columns, copy=False)


def _check_numbers(column: pd.Series, name: str) -> None:
    for when, value in column.dropna().items():
        if isinstance(value, str | bytes | complex) or not hasattr(value, "__float__"):
            raise TypeError(
                f"{name} has {value!r}, which is not a number, in column {label(column.name)!r} at {label(when)}"
            )

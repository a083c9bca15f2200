"""Whatever the user passes as data becomes a float DataFrame here, or an error that names the place."""

from typing import Any

import numpy as np
import pandas as pd

from torchvol.data.tables import as_pandas, as_wide, is_foreign_table
from torchvol.data.timeline import check_time_order
from torchvol.data.wording import label

Data = Any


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

"""Parameters that a user supplies, checked and put in the model's order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchvol.data import label
from torchvol.errors import list_some
from torchvol.models.core import Dynamics


def parameter_table(model: Dynamics, params: Any, series: pd.Index | None) -> np.ndarray:
    """(series, P) from a dict or Series shared by all series, or a DataFrame with a row for each.

    A row that is all NaN, as a fit gives for a bad series, is let through.
    """
    if isinstance(params, Mapping | pd.Series):
        params = pd.DataFrame([dict(params.items())], index=[0])
    if not isinstance(params, pd.DataFrame):
        raise TypeError(f"params must be a dict, Series or DataFrame with {', '.join(model.space.names)}")
    missing = [name for name in model.space.names if name not in params.columns]
    unknown = [name for name in params.columns if name not in model.space.names]
    if missing or unknown:
        faults = [
            f"{fault} {list_some(names)}" for fault, names in (("lacks", missing), ("has unknown", unknown)) if names
        ]
        raise ValueError(f"params {' and '.join(faults)}; {model.source!r} has {', '.join(model.space.names)}")
    if series is not None and len(params) > 1:
        if len(absent := series.difference(params.index, sort=False)) or params.index.has_duplicates:
            raise ValueError(f"params needs exactly one row for each series, and has none for {list_some(absent)}")
        params = params.loc[series]
    try:
        values = params[model.space.names].to_numpy(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"params must be numbers: {error}") from error
    given = ~np.isnan(values).all(-1) | (len(values) == 1)
    for parameter, column in zip(model.space.parameters, values.T, strict=True):
        low, high = parameter.accepted
        if (wrong := given & ~((column >= low) & (column <= high) & np.isfinite(column))).any():
            place = f" for {label(params.index[wrong][0])}" if len(values) > 1 else ""
            raise ValueError(
                f"{parameter.name} is {column[wrong][0]:g}{place}, but must be finite and from {low:g} to {high:g}"
            )
    return np.broadcast_to(values, (len(values) if series is None else len(series), values.shape[1])).copy()


def one_parameter_set(model: Dynamics, params: Any) -> torch.Tensor:
    table = torch.from_numpy(parameter_table(model, params, None))
    if len(table) != 1:
        raise ValueError(f"simulate takes one set of parameters, not {len(table)}; pass a row, such as params.iloc[0]")
    return table

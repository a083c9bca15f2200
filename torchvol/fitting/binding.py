"""A model joined to what the user gives: the data, from whose labels it learns, and any values of its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchvol.core import Description, Dynamics
from torchvol.data import Admitted, Data, admit, label, regressors
from torchvol.errors import list_some
from torchvol.fitting.devices import Device, choose_device
from torchvol.fitting.panel import Panel


def bind_admitted(model: Description, data: Admitted, device: torch.device) -> tuple[Dynamics, Panel]:
    return model._suited_to(data)._dynamics, Panel.pack(data, device)


def bind(model: Description, data: Data, device: Device, **given: Data) -> tuple[Dynamics, Panel]:
    chosen = choose_device(data, device)
    return bind_admitted(model, admit(model._needs, data, **given), chosen)


def bind_all(
    models: Mapping[str, Description], data: Data, device: Device, inputs: Mapping[str, Mapping[str, Data]]
) -> dict[str, tuple[Dynamics, Panel]]:
    """Several models that take the same kind of data. `inputs` has what some of them are given beside the data."""
    bound = dict[str, tuple[Dynamics, Panel]]()
    # Return models with no other input all check their data alike, so they share one panel.
    plain: tuple[Admitted, Panel] | None = None
    for name, model in models.items():
        given = {key: table for key, table in inputs.get(name, {}).items() if table is not None}
        if model.takes != "returns" or given or model._needs.realized:
            bound[name] = bind(model, data, device, **given)
            continue
        regressors.accepted(model._needs, {})
        if plain is None:
            admitted = admit(model._needs, data)
            plain = admitted, Panel.pack(admitted, choose_device(data, device))
        bound[name] = model._suited_to(plain[0])._dynamics, plain[1]
    return bound


def parameter_table(model: Dynamics, params: Any, series: pd.Index | None, name: str = "params") -> np.ndarray:
    """(series, P) from a dict or Series shared by all series, or a DataFrame with a row for each.

    A row that is all NaN, as a fit gives for a bad series, is let through. Held parameters may be left out, and from
    a "start" any may.
    """
    if isinstance(params, Mapping | pd.Series):
        params = pd.DataFrame([dict(params.items())], index=[0])
    if not isinstance(params, pd.DataFrame):
        raise TypeError(f"{name} must be a dict, Series or DataFrame with {', '.join(model.space.names)}")
    names = model.space.names
    held = model.space.held
    is_partial = name == "start"
    missing = [] if is_partial else [key for key in names if key not in params.columns and key not in held]
    unknown = [key for key in params.columns if key not in names]
    if missing or unknown:
        faults = [
            f"{fault} {list_some(keys)}" for fault, keys in (("lacks", missing), ("has unknown", unknown)) if keys
        ]
        raise ValueError(f"{name} {' and '.join(faults)}; {model.source!r} has {', '.join(names)}")
    if series is not None and len(params) > 1:
        if len(absent := series.difference(params.index, sort=False)) or params.index.has_duplicates:
            raise ValueError(f"{name} needs exactly one row for each series, and has none for {list_some(absent)}")
        params = params.loc[series]
    try:
        values = params.reindex(columns=names).to_numpy(float, copy=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers: {error}") from error
    given = ~np.isnan(values).all(-1) | (len(values) == 1)
    for parameter, column in zip(model.space.parameters, values.T, strict=True):
        key = parameter.name
        low, high = parameter.accepted
        is_sound = (column >= low) & (column <= high) & np.isfinite(column)
        wanted = f"finite and from {low:g} to {high:g}"
        if key in held:
            column[given & (np.isnan(column) | is_partial)] = held[key]
            is_sound = column == held[key]
            wanted = f"{held[key]:g}, at which it is held"
        if (wrong := given & ~is_sound & ~(is_partial & np.isnan(column))).any():
            place = f" for {label(params.index[wrong][0])}" if len(values) > 1 else ""
            raise ValueError(f"{key} is {column[wrong][0]:g}{place}, but must be {wanted}")
    return np.broadcast_to(values, (len(values) if series is None else len(series), values.shape[1])).copy()


def one_parameter_set(model: Dynamics, params: Any) -> torch.Tensor:
    table = torch.from_numpy(parameter_table(model, params, None))
    if len(table) != 1:
        raise ValueError(f"simulate takes one set of parameters, not {len(table)}; pass a row, such as params.iloc[0]")
    return table

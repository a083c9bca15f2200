"""Checks a user's data against a model, and gives the model what it learns from their labels."""

from collections.abc import Mapping
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import torch

from torchvol.data.frames import Data, as_frame, has_row_labels, is_labelled
from torchvol.data.labels import label
from torchvol.data.tables import as_pandas, value_tables
from torchvol.data.timeline import are_same, as_dates, comparable, rows_of
from torchvol.errors import DataWarning, list_some, warn
from torchvol.estimation.panel import Panel, choose_device
from torchvol.estimation.yield_binding import bind_yields
from torchvol.models.contract import Dynamics
from torchvol.models.curves.affine import AffineDynamics
from torchvol.models.parameters import Values

M = TypeVar("M", bound=Dynamics)


def bind(
    model: M, data: Data, x: Data = None, variance_x: Data = None, device: str | torch.device | None = None
) -> tuple[M, Panel]:
    chosen = choose_device(data, device)
    x, variance_x = as_regressors(x), as_regressors(variance_x)
    model = with_regressors(model, x, variance_x)
    if isinstance(model, AffineDynamics):
        return cast(tuple[M, Panel], bind_yields(model, data, chosen))
    frame = as_frame(data)
    model.check_data(frame)
    arrays = {"y": frame.to_numpy()}
    present = ~np.isnan(arrays["y"])
    for name, given in (("x", x), ("variance_x", variance_x)):
        if given is not None:
            arrays[name] = aligned_regressors(given, name, frame, present, by_label=has_row_labels(data))
    return model, Panel.pack(arrays, present, frame.index, frame.columns, chosen)


def bind_all(models: Mapping[str, M], data: Data, device: str | torch.device | None) -> tuple[dict[str, M], Panel]:
    """Several models that take the same kind of data, on one panel."""
    (name, first), *others = models.items()
    first, panel = bind(first, data, device=device)
    # Return models all check their data alike and learn nothing from labels.
    rest = {key: model if model.takes == "returns" else bind(model, data, device=device)[0] for key, model in others}
    return {name: first, **rest}, panel


def with_regressors(model: M, x: Data, variance_x: Data) -> M:
    """The model with a parameter for each regressor."""
    for name, given, flag in (
        ("x", x, "takes_regressors"),
        ("variance_x", variance_x, "takes_variance_regressors"),
    ):
        if given is not None:
            if not getattr(model, flag, False):
                raise ValueError(f"{type(model).__name__} can't use regressors in {name}")
            model = model.evolve(**{f"{name}_names": regressor_names(given)})
        elif getattr(model, f"{name}_names", ()):
            raise ValueError(
                f"this model has the regressors {list_some(getattr(model, f'{name}_names'))}; pass them as {name}"
            )
    return model


def as_regressors(given: Data) -> Data:
    """A long table gives each series its own values, as a dict of (time, series) tables does."""
    return value_tables(as_pandas(given), "a regressor") or given


def after_origin(given: Data, name: str, panel: Panel, horizon: int) -> Data:
    """The next `horizon` rows of dated regressors, which may come with their history."""
    given = as_regressors(given)
    if isinstance(given, Mapping):
        return {key: after_origin(table, f"{name}[{key!r}]", panel, horizon) for key, table in given.items()}
    if not has_row_labels(given) or as_dates(panel.index) is None:
        return given
    table = as_frame(given, name)
    if as_dates(table.index) is None:
        return given
    dates, known = comparable(table.index, panel.index)
    origin = known[panel.last_row]
    later = dates > origin
    if len(table) > horizon and later.sum() >= horizon:
        rows = np.flatnonzero(later)[:horizon]
        dates, given = (
            dates[rows],
            table.iloc[rows, 0] if np.ndim(given) == 1 and table.shape[1] == 1 else table.iloc[rows],
        )
    if dates[0] <= origin or (len(known) > 1 and dates[0] > origin + 3 * (known[1:] - known[:-1]).max()):
        warn(
            f"{name} is dated from {label(dates[0])}, but the forecast needs the rows just after {label(origin)}",
            DataWarning,
        )
    return given


def regressor_names(given: Data) -> tuple[str, ...]:
    """Their labels. Unlabelled ones are x0, x1, ..."""
    labels = list(given) if isinstance(given, Mapping) else as_frame(given, "a regressor").columns
    return tuple(name if isinstance(name, str) else f"x{name}" for name in labels)


def aligned_regressors(
    given: Data, name: str, frame: pd.DataFrame, present: np.ndarray, *, by_label: bool
) -> np.ndarray:
    """(T, N or 1, regressors) on the data's rows. A dict may give each regressor a column for each series."""
    if isinstance(given, Mapping):
        parts = [_for_each_series(table, f"{name}[{key!r}]", frame, by_label) for key, table in given.items()]
        if not parts:
            raise ValueError(f"{name} is an empty dict")
        values = np.stack(np.broadcast_arrays(*parts), -1)
    else:
        values = _on_rows(given, name, frame, by_label).to_numpy()[:, None]
    missing = np.isnan(values) & present[:, :, None]
    if missing.any():
        row, _, regressor = np.argwhere(missing)[0]
        raise ValueError(
            f"{name} has no value of {regressor_names(given)[regressor]!r} at {label(frame.index[row])}, "
            "where the data have one"
        )
    return values


def _on_rows(given: Any, name: str, frame: pd.DataFrame, by_label: bool) -> pd.DataFrame:
    table = as_frame(given, name)
    if by_label and has_row_labels(given) and not are_same(table.index, frame.index):
        return table.reset_index(drop=True).reindex(rows_of(frame.index, table.index, name))
    if len(table) != len(frame):
        raise ValueError(f"{name} has {len(table)} rows, but needs {len(frame)}")
    return table


def _for_each_series(given: Any, name: str, frame: pd.DataFrame, by_label: bool) -> np.ndarray:
    table = _on_rows(given, name, frame, by_label)
    if table.shape[1] == 1 and np.ndim(given) == 1:
        return table.to_numpy()
    if not is_labelled(given) and table.shape == frame.shape:
        return table.to_numpy()
    if len(absent := frame.columns.difference(table.columns, sort=False)):
        raise ValueError(f"{name} has no column for the series {list_some(absent)}")
    return table[frame.columns].to_numpy()


def future_regressors(model: Dynamics, panel: Panel, horizon: int, x: Data, variance_x: Data) -> Values:
    """(horizon, N, regressors) rows for a forecast, in the order that the model was fitted with."""
    rows, blank = Values(), pd.DataFrame(index=range(horizon), columns=panel.series)
    for name, given in (("x", x), ("variance_x", variance_x)):
        needed = getattr(model, f"{name}_names", ())
        if given is None and needed:
            raise ValueError(f"{name} must give the next {horizon} rows of the regressors {list_some(needed)}")
        if given is None:
            continue
        names = regressor_names(given)
        by_position = not is_labelled(given) and not isinstance(given, Mapping) and len(names) == len(needed)
        if not by_position and sorted(names) != sorted(needed):
            raise ValueError(
                f"{name} has {list_some(names)}, but the fit has {list_some(needed) or 'no such regressors'}"
            )
        values = aligned_regressors(given, name, blank, np.ones(blank.shape, bool), by_label=False)
        order = list(range(len(names))) if by_position else [names.index(wanted) for wanted in needed]
        rows[name] = torch.from_numpy(values[..., order]).to(panel.lengths.device).expand(-1, len(panel.series), -1)
    return rows

"""Regressors, lined up with the data's rows and series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchvol.data.frames import Data, as_frame, as_pandas, has_row_labels, is_labelled, value_tables
from torchvol.data.needs import Needs
from torchvol.data.timeline import are_same, as_dates, comparable, rows_of
from torchvol.data.wording import label
from torchvol.errors import DataWarning, advice, list_some, warn

# The arguments that hold them.
REGRESSORS = ("x", "variance_x", "transition_x")


def accepted(needs: Needs, given: Mapping[str, Data]) -> dict[str, Data]:
    """The regressors among these arguments, if the model can use all that were given and lacks none."""
    tables = {name: as_regressors(table) for name, table in given.items() if table is not None and name != "realized"}
    if unusable := [name for name in tables if name not in needs.regressors]:
        hint = "; that needs two Markov regimes with constant transitions" if unusable[0] == "transition_x" else ""
        raise ValueError(f"{needs.owner} can't use regressors in {unusable[0]}{hint}")
    if needs.realized and given.get("realized") is None:
        raise ValueError(
            f"{needs.owner} needs each date's realized variance; {advice('pass it as `realized`', 'give --realized')}"
        )
    if not needs.takes_realized and given.get("realized") is not None:
        raise ValueError(f"{needs.owner} takes no realized variance; leave it out, or choose a model that does")
    for name, known in needs.regressors.items():
        if known and name not in tables:
            raise ValueError(f"this model has the regressors {list_some(known)}; pass them as {name}")
    return tables


def learnt_names(tables: Mapping[str, Data]) -> dict[str, tuple[str, ...]]:
    """The settings that give a model a parameter for each regressor."""
    return {f"_{name}_names": regressor_names(table) for name, table in tables.items()}


def as_regressors(given: Data) -> Data:
    """A long table gives each series its own values, as a dict of (time, series) tables does."""
    return value_tables(as_pandas(given), "a regressor") or given


def after_origin(given: Data, name: str, seen: pd.Index, horizon: int) -> Data:
    """The next `horizon` rows of dated regressors, which may come with their history. `seen` ends at the origin."""
    given = as_regressors(given)
    if isinstance(given, Mapping):
        return {key: after_origin(table, f"{name}[{key!r}]", seen, horizon) for key, table in given.items()}
    if not has_row_labels(given) or as_dates(seen) is None:
        return given
    table = as_frame(given, name)
    if as_dates(table.index) is None:
        return given
    dates, known = comparable(table.index, seen)
    origin = known[-1]
    later = dates > origin
    if len(table) > horizon and later.sum() >= horizon:
        rows = np.flatnonzero(later)[:horizon]
        dates = dates[rows]
        given = table.iloc[rows, 0] if np.ndim(given) == 1 and table.shape[1] == 1 else table.iloc[rows]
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


def aligned(given: Data, name: str, frame: pd.DataFrame, present: np.ndarray, *, by_label: bool) -> np.ndarray:
    """(T, N or 1, regressors) on the data's rows. A dict may give each regressor a column for each series."""
    if isinstance(given, Mapping):
        parts = [_for_each_series(table, f"{name}[{key!r}]", frame, by_label) for key, table in given.items()]
        if not parts:
            raise ValueError(f"{name} is an empty dict")
        values = np.stack(np.broadcast_arrays(*parts), -1)
    else:
        values = on_rows(given, name, frame, by_label).to_numpy()[:, None]
    missing = np.isnan(values) & present[:, :, None]
    if missing.any():
        row, _, regressor = np.argwhere(missing)[0]
        raise ValueError(
            f"{name} has no value of {regressor_names(given)[regressor]!r} at {label(frame.index[row])}, "
            "where the data have one"
        )
    return values


def on_rows(given: Any, name: str, frame: pd.DataFrame, by_label: bool) -> pd.DataFrame:
    table = as_frame(given, name)
    if by_label and has_row_labels(given) and not are_same(table.index, frame.index):
        return table.reset_index(drop=True).reindex(rows_of(frame.index, table.index, name))
    if len(table) != len(frame):
        raise ValueError(f"{name} has {len(table)} rows, but needs {len(frame)}")
    return table


def _for_each_series(given: Any, name: str, frame: pd.DataFrame, by_label: bool) -> np.ndarray:
    table = on_rows(given, name, frame, by_label)
    if table.shape[1] == 1 and np.ndim(given) == 1:
        return table.to_numpy()
    if not is_labelled(given) and table.shape == frame.shape:
        return table.to_numpy()
    if len(absent := frame.columns.difference(table.columns, sort=False)):
        raise ValueError(f"{name} has no column for the series {list_some(absent)}")
    return table[frame.columns].to_numpy()


def on_new_rows(needs: Needs, series: pd.Index, count: int, **given: Data) -> dict[str, np.ndarray]:
    """(count, N or 1, regressors) rows that go by position, in the order that the model was fitted with."""
    rows = {}
    blank = pd.DataFrame(index=range(count), columns=series)
    for name, table in given.items():
        needed = needs.regressors.get(name, ())
        if table is None and needed:
            raise ValueError(f"{name} must give the next {count} rows of the regressors {list_some(needed)}")
        if table is None:
            continue
        names = regressor_names(table)
        by_position = not is_labelled(table) and not isinstance(table, Mapping) and len(names) == len(needed)
        if not by_position and sorted(names) != sorted(needed):
            raise ValueError(
                f"{name} has {list_some(names)}, but the fit has {list_some(needed) or 'no such regressors'}"
            )
        order = list(range(len(names))) if by_position else [names.index(wanted) for wanted in needed]
        rows[name] = aligned(table, name, blank, np.ones(blank.shape, bool), by_label=False)[..., order]
    return rows

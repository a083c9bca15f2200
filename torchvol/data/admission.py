"""`admit`: every model call's data are checked here, to the end. No later layer looks at a user's table.

`admit_more` does the same for rows that are added to a fit's.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchvol.data import realized_variances, regressors, suspicions
from torchvol.data.frames import Data, as_frame, has_row_labels, is_labelled
from torchvol.data.needs import Admitted, Needs
from torchvol.data.regressors import as_regressors, on_new_rows
from torchvol.data.suspicions import warn_of_other_units
from torchvol.data.timeline import as_dates, comparable, in_time
from torchvol.data.wording import label
from torchvol.data.yield_panels import admit_yields, named_panels
from torchvol.errors import list_some, model_option


def admit(needs: Needs, data: Data, **given: Data) -> Admitted:
    """`given` are the regressors and any `realized`, under the names of their arguments."""
    tables = regressors.accepted(needs, given)
    if needs.kind == "yields":
        return admit_yields(needs, data)
    frame = as_frame(data)
    check_series(needs, frame)
    arrays = {"y": frame.to_numpy()}
    present = ~np.isnan(arrays["y"])
    for name, table in tables.items():
        arrays[name] = regressors.aligned(table, name, frame, present, by_label=has_row_labels(data))
    learnt: dict[str, object] = {**regressors.learnt_names(tables)}
    if needs.realized_is_optional and given.get("realized") is not None:
        arrays["realized"] = realized_variances.as_proxy(given["realized"], data, needs.kind)[..., None]
        learnt["_has_realized"] = True
    elif needs.realized:
        arrays["realized"] = realized_variances.checked(given["realized"], frame, by_label=has_row_labels(data))
    return Admitted(arrays, present, frame.index, frame.columns, learnt=learnt)


def check_series(needs: Needs, frame: pd.DataFrame) -> None:
    suspicions.warn_of_missing_codes(frame)
    if needs.kind == "returns":
        suspicions.warn_of_prices(frame)
        suspicions.warn_of_jumps(frame)
        suspicions.warn_of_zeros(frame)
        return
    suspicions.warn_of_runs(frame.ffill().diff().where(frame.notna()), "changes")
    rates = frame.to_numpy()
    if needs.shift is not None and len(low := np.argwhere(rates + needs.shift <= 0)):
        row, column = low[0]
        raise ValueError(
            f"a level effect needs rates above {0 - needs.shift:g}, but column {label(frame.columns[column])!r} has "
            f"{rates[row, column]:g} at {label(frame.index[row])}; set {model_option('shift')} above "
            f"{0 - np.nanmin(rates):g}"
        )


def admit_more(needs: Needs, known: Admitted, data: Data, **given: Data) -> Admitted:
    """Labelled data may repeat rows already seen, if they agree. Regressors have one row for each row of `data`."""
    if known.maturities is not None:
        tables = {}
        arrived = named_panels(data)[0]
        if unknown := [name for name in arrived if name not in known.series]:
            raise ValueError(f"the fit has no panel {list_some(unknown)}")
        for lane, name in enumerate(known.series):
            rows = known.present[:, lane] | ~known.present[:, lane].any()
            old = pd.DataFrame(known.arrays["y"][rows, lane], known.index[rows], known.maturities)
            tables[name] = _joined(*_as_new_rows(old, arrived[name], needs.kind)) if name in arrived else old
        return admit(needs, tables if known.is_batch else tables[0], **given)

    old, new = _as_new_rows(pd.DataFrame(known.arrays["y"], known.index, known.series), data, needs.kind)
    realized = given.pop("realized", None)
    if realized is not None and needs.realized_is_optional and not needs.realized:
        raise ValueError("this fit was made without realized variances; leave them out")
    if needs.realized and realized is not None:
        realized = _with_earlier(pd.DataFrame(known.arrays["realized"][..., 0], known.index, known.series), realized)
    given = {name: as_regressors(table) for name, table in given.items()}
    for name, each in given.items():
        for table in each.values() if isinstance(each, Mapping) else [each]:
            dated = has_row_labels(data) and has_row_labels(table)
            if dated and not np.array_equal(*comparable(as_frame(table, name).index, new.index)):
                raise ValueError(f"{name} must be on the same dates as the new data")

    def whole(name: str, at: int, later: np.ndarray) -> pd.DataFrame:
        earlier = pd.DataFrame(known.arrays[name][..., at], old.index, old.columns)
        arrived = pd.DataFrame(np.broadcast_to(later[..., at], new.shape), new.index, old.columns)
        _check_unchanged(earlier.where(old.notna()), arrived, f"the new {name} changes")
        return earlier.combine_first(arrived)

    regressors = {
        name: {key: whole(name, at, later) for at, key in enumerate(needs.regressors[name])}
        for name, later in on_new_rows(needs, known.series, len(new), **given).items()
    }
    return admit(needs, _joined(old, new), realized=realized, **regressors)


def _check_unchanged(old: pd.DataFrame, new: pd.DataFrame, what: str, *, gaps_too: bool = False) -> None:
    """With `gaps_too`, a gap between old values may not be filled either."""
    seen = old.to_numpy()
    given = new[~new.index.duplicated()].reindex(old.index).to_numpy()
    # Vendors round prices to seven digits, and round them again after each dividend. No forecast would show that.
    tolerance = np.fmax(1e-3 * old.diff().abs().mean().to_numpy(), 1e-6 * old.abs().mean().to_numpy())
    is_changed = np.abs(seen - given) > tolerance
    if gaps_too:
        is_gap = (old.isna() & old.bfill().notna()).to_numpy()
        is_changed |= is_gap & ~np.isnan(given)
    if len(clash := np.argwhere(is_changed)):
        row, column = clash[0]
        raise ValueError(f"{what} {label(old.columns[column])!r} at {label(old.index[row])}; use fix for revised data")


def _with_earlier(earlier: pd.DataFrame, realized: Data) -> pd.DataFrame:
    """The realized variances seen so far, and then the new ones."""
    if earlier.shape[1] == 1 and is_labelled(realized) and not _is_a_row(earlier, realized):
        table = as_frame(realized, "realized")
        realized = table.set_axis(earlier.columns, axis=1) if table.shape[1] == 1 else table
    earlier, later = _as_new_rows(earlier, realized, "returns")
    _check_unchanged(earlier, later, "the new realized variances change")
    return pd.concat([earlier.fillna(later), later[~later.index.isin(earlier.index)]])


def _as_new_rows(old: pd.DataFrame, data: Data, takes: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The old rows and the new, with the same columns and with labels that can be compared."""
    width = old.shape[1]
    is_dated = has_row_labels(data)
    if _is_a_row(old, data):
        is_dated = data.name is not None
        data = data.to_frame().T
    new = as_frame(data, "the new data")
    if width > 1 and not is_labelled(data) and np.ndim(data) == 1:
        new = new.T
    if not is_labelled(data) or (isinstance(data, pd.Series) and data.name is None and data.index.nlevels == 1):
        if new.shape[1] != width:
            raise ValueError(f"the fit has {width} columns, but the new data have {new.shape[1]} without names")
        new = new.set_axis(old.columns, axis=1)
    if not is_dated:
        if old.index.dtype.kind not in "iu":
            raise ValueError("the fit's rows have dates, so the new data need them too")
        new = new.set_axis(old.index.max() + 1 + np.arange(len(new)))
    if len(unknown := new.columns.difference(old.columns, sort=False)):
        raise ValueError(f"the fit has no column {list_some(unknown)}")
    if (as_dates(old.index) is None) != (as_dates(new.index) is None):
        raise ValueError(f"the fit's rows have labels like {label(old.index[-1])}, unlike {label(new.index[0])}")
    later, earlier = comparable(new.index, old.index, keep_alike=True)
    new = new.set_axis(later).reindex(columns=old.columns)
    old = old.set_axis(earlier)
    warn_of_other_units(old, new[~later.isin(earlier)], are_levels=takes != "returns")
    return old, new


def _is_a_row(old: pd.DataFrame, data: Data) -> bool:
    """Whether it is a Series with a value for each column, as `table.iloc[-1]` is, and not a column's new rows."""
    if not isinstance(data, pd.Series) or not set(data.index) <= set(old.columns):
        return False
    return data.name not in list(old.columns) or (old.shape[1] > 1 and data.index.equals(old.columns))


def _joined(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    whole = pd.concat([old, new[~new.index.isin(old.index)]])
    if not in_time(whole.index)[len(old) - 1 :].is_monotonic_increasing:
        raise ValueError(f"the new data must come after {label(old.index[-1])}, where the fit's data end")
    seen = whole.to_numpy()
    given = new.reindex(whole.index).to_numpy()
    _check_unchanged(old, new, "the new data change", gaps_too=True)
    return pd.DataFrame(np.where(np.isnan(seen), given, seen), whole.index.rename(old.index.names[0]), old.columns)

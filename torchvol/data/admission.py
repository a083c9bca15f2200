"""`admit`: every model call's data are checked here, to the end. No later layer looks at a user's table."""

import numpy as np
import pandas as pd

from torchvol.data import realized_variances, regressors, suspicions
from torchvol.data.frames import Data, as_frame, has_row_labels
from torchvol.data.needs import Admitted, Needs
from torchvol.data.wording import label
from torchvol.data.yield_panels import admit_yields
from torchvol.errors import model_option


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

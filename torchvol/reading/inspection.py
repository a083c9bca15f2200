"""What the reader understood of a file, for a person to check before anything is fitted."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.data import label
from torchvol.data.staleness import LONG_RUN_OF_ZEROS, longest_run
from torchvol.data.suspicions import moves_like_a_level
from torchvol.data.timeline import STEP, length_in_words, period_of
from torchvol.errors import list_some
from torchvol.reading.containers import PathLike
from torchvol.reading.files import fulfil
from torchvol.reading.request import Request

_MOST_SERIES = 40


def read_as_likeliest(path: Sequence[PathLike], request: Request) -> tuple[pd.DataFrame, Request]:
    """The data under the kind that suits them, unless one was asked for."""
    for kind in () if request.kind else ("yields", "prices"):
        trial = dataclasses.replace(request, kind=kind, notes={}, left_out={})
        with contextlib.suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = fulfil(path, trial)
            is_curve = frame.shape[1] > 1 and frame.columns[0] != 0
            if is_curve if kind == "yields" else _are_levels(frame):
                request = dataclasses.replace(request, kind=kind)
                break
    return fulfil(path, request), request


def _are_levels(frame: pd.DataFrame) -> bool:
    series = [values[~np.isnan(values)] for values in frame.to_numpy().T[:_MOST_SERIES]]
    steady = [moves_like_a_level(values) or values.std() < 0.5 * values.mean() for values in series if len(values)]
    return 2 * sum(steady) > len(steady)


def _spacing(index: pd.Index) -> str:
    if not isinstance(index, pd.DatetimeIndex):
        return "no dates"
    if len(index) < 2:
        return "one date"
    usual = (index[1:] - index[:-1]).median()
    days = usual / pd.Timedelta(days=1)
    return f"every {days:g} days" if days > 1 else f"every {usual.total_seconds() / 60:g} minutes"


def likely_units(frame: pd.DataFrame, kind: str | None) -> str:
    """Such as "returns, likely in percent"."""
    sizes = np.abs(frame.iloc[:, :_MOST_SERIES].to_numpy())
    if kind == "prices" or not (sizes > 0).any():
        return kind or "no values"
    typical = float(np.median(sizes[sizes > 0]))
    if kind in ("rates", "yields") or (kind is None and _are_levels(frame)):
        unit = "decimals" if typical < 0.25 else "percent" if typical < 50 else "basis points"
        return f"{kind}, likely in {unit}" if kind else "levels, such as prices or rates"
    unit = "decimals" if typical < 0.1 else "percent"
    return f"returns, likely in {unit}" if kind else f"likely returns, in {unit}"


def headline(frame: pd.DataFrame, request: Request) -> str:
    span = f"{length_in_words(frame.index)} from {label(frame.index[0])} to {label(frame.index[-1])}"
    if period_of(frame.index) == STEP:
        span += f", {_spacing(frame.index)}"
    what = f"{frame.shape[1]:,} {'maturities' if request.kind == 'yields' else 'series'}"
    names = list_some([f"{name:.4g}" if isinstance(name, float) else name for name in frame.columns], 3)
    left_out = f"; left out {list_some(request.left_out, 3)}" if request.left_out else ""
    return f"{what} ({names}), {span}; {likely_units(frame, request.kind)}{left_out}"


def description(frame: pd.DataFrame, request: Request) -> str:
    lines = [headline(frame, dataclasses.replace(request, left_out={})), *request.notes, *_gaps(frame.index)]
    for why in dict.fromkeys(request.left_out.values()):
        lines.append(
            f"left out, as {why}: {list_some([name for name, its in request.left_out.items() if its == why], 20)}"
        )
    rows = {name: _facts(series, request.kind) for name, series in frame.iloc[:, :_MOST_SERIES].items()}
    table = pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.6g}".format, na_rep="-")
    lines += ["", table]
    if frame.shape[1] > _MOST_SERIES:
        lines.append(f"and {frame.shape[1] - _MOST_SERIES:,} more series")
    return "\n".join(lines)


def _gaps(index: pd.Index) -> list[str]:
    """Weekends, holidays and nights are no gaps."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 3:
        return []
    steps = index[1:] - index[:-1]
    long = np.flatnonzero(steps > max(1.5 * steps.median(), pd.Timedelta(days=5)))
    spans = [
        f"{label(index[at])} to {label(index[at + 1])}" for at in long[np.argsort(-steps[long].asi8, kind="stable")]
    ]
    return [f"gaps in the dates, longest first: {list_some(spans, 3)}" if spans else "gaps in the dates: none"]


def _facts(series: pd.Series, kind: str | None) -> dict[str, object]:
    seen = series.dropna()
    if not len(seen):
        return {"values": 0}
    stale = longest_run(((seen if kind in ("returns", None) else seen.diff()) == 0).to_numpy())[1]
    return {
        "values": len(seen),
        "first": label(seen.index[0]),
        "last": label(seen.index[-1]),
        "missing between": len(series.loc[seen.index[0] : seen.index[-1]]) - len(seen),
        "min": seen.min(),
        "median": seen.median(),
        "max": seen.max(),
        "longest stale run": stale if stale >= LONG_RUN_OF_ZEROS else "-",
    }

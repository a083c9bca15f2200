"""From the flags of a command to its models and data."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import torch

from torchvol import datasets
from torchvol.api.catalog import from_name
from torchvol.api.model import Model
from torchvol.data.returns import log_returns
from torchvol.errors import check_choice, list_some
from torchvol.io.reading import KINDS, read

Flags = Mapping[str, Any]

_EXAMPLE = "example:"
_READ_OPTIONS = ("date_column", "dayfirst", "decimal", "delimiter", "encoding", "sheet")


def named_models(names: Sequence[str]) -> dict[str, Model]:
    models = {name: from_name(name) for name in names}
    if len(kinds := {model.takes for model in models.values()}) > 1:
        raise ValueError(f"these models take different data ({' and '.join(sorted(kinds))}); run them separately")
    return models


def chosen_device(flags: Flags) -> str:
    return flags.get("device") or ("cuda" if torch.cuda.is_available() else "cpu")


def load_data(flags: Flags, takes: str) -> pd.DataFrame:
    """What models that take this kind of data are given: prices become percent log returns."""
    suitable = ("prices", "returns") if takes == "returns" else (takes,)
    kind = flags.get("kind") or suitable[0]
    check_choice("--input", kind, KINDS)
    if kind not in suitable:
        raise ValueError(f"these models take {' or '.join(suitable)}, not {kind}")
    files, columns = list(flags["files"]), list(flags.get("column") or ())
    if len(files) == 1 and files[0].startswith(_EXAMPLE):
        data = _example(files[0].removeprefix(_EXAMPLE), kind, columns)
    else:
        options = {name: flags.get(name) for name in _READ_OPTIONS}
        data = read(files, kind, column=columns, maturities=_numbers(flags.get("maturities")), **options)
    data = _between(data, flags.get("first"), flags.get("last"))
    return log_returns(data) if kind == "prices" else data


def _example(name: str, kind: str, columns: list[str]) -> pd.DataFrame:
    check_choice("the example", name, ("stocks", "rates", "yields"))
    holds = "prices" if name == "stocks" else name
    if holds != kind:
        raise ValueError(f"{_EXAMPLE}{name} holds {holds}, not {kind}")
    data = datasets.load(name)
    if absent := [column for column in columns if column not in data.columns]:
        raise ValueError(f"{_EXAMPLE}{name} has no column {absent[0]!r}, only {list_some(data.columns, 20)}")
    return data[columns] if columns else data


def _numbers(given: str | Sequence[float] | None) -> Sequence[float] | None:
    try:
        return [float(part) for part in given.split(",")] if isinstance(given, str) else given
    except ValueError:
        raise ValueError(f"--maturities must be numbers with commas between them, not {given!r}") from None


def _between(data: pd.DataFrame, first: str | None, last: str | None) -> pd.DataFrame:
    convert = str if isinstance(data.index, pd.DatetimeIndex) else int
    try:
        kept = data.loc[slice(*(None if bound is None else convert(bound) for bound in (first, last)))]
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"--from and --to must be labels like {data.index[0]}, not {first!r} and {last!r}") from None
    if kept.empty:
        raise ValueError(f"no rows lie between {first or 'the start'} and {last or 'the end'}")
    return kept

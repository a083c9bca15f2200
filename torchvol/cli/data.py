"""From the flags of a command to its data. It needs no PyTorch, so `inspect` starts at once."""

import re
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchvol import datasets
from torchvol.data import label, log_returns
from torchvol.data.dates import looks_like_date, parse_dates
from torchvol.data.weights import admit_weights
from torchvol.errors import DataWarning, check_choice, list_some, warn
from torchvol.reading import inspection
from torchvol.reading.files import fulfil, read
from torchvol.reading.request import KINDS, Request
from torchvol.reading.weights import read_weights

Flags = Mapping[str, Any]

EXAMPLE = "example:"
_READ_OPTIONS = ("date_column", "dayfirst", "decimal", "delimiter", "encoding", "sheet", "table")
_EXAMPLE_KINDS = {"stocks": "prices", "rates": "rates", "yields": "yields"}


def inspect(flags: Flags) -> int:
    check_choice("--input", flags["kind"] or KINDS[0], KINDS)
    if name := _example_name(flags):
        request = Request(flags["kind"] or _EXAMPLE_KINDS[name])
        data = _example(name, request.kind, flags["column"] or ())
    else:
        data, request = inspection.read_as_likeliest(flags["files"], _request(flags, flags["kind"], flags["column"]))
    print(inspection.description(between(data, flags["first"], flags["last"], flags["dayfirst"]), request))
    return 0


def _options(flags: Flags) -> dict[str, Any]:
    return {name: flags.get(name) for name in _READ_OPTIONS}


def _request(flags: Flags, kind: str | None, columns: Sequence[str] | None) -> Request:
    return Request(kind, columns or (), maturities=_numbers(flags.get("maturities")), **_options(flags))


def _example_name(flags: Flags) -> str | None:
    if len(flags["files"]) != 1 or not flags["files"][0].startswith(EXAMPLE):
        return None
    check_choice("the example", name := flags["files"][0].removeprefix(EXAMPLE), _EXAMPLE_KINDS)
    return name


def load_data_and_proxy(flags: Flags, takes: str) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """What models that take this kind of data are given, and realized variances if there are any.

    Prices become percent log returns.
    """
    suitable = {"returns": ("prices", "returns"), "rates": ("rates",), "yields": ("yields", "rates")}[takes]
    example = _example_name(flags)
    kind = flags.get("kind") or ("rates" if example == "rates" and "rates" in suitable else suitable[0])
    check_choice("--input", kind, KINDS)
    if kind not in suitable:
        raise ValueError(f"these models take {' or '.join(suitable)}, not {kind}")
    files, columns, options, proxy = list(flags["files"]), list(flags.get("column") or ()), _options(flags), None
    if not example and (flags.get("prefer_column") or flags.get("proxy_column")):
        columns, proxy = _preferred(flags, read(files, **options), columns)
    request = _request(flags, kind, columns)
    data = _example(example, kind, columns) if example else fulfil(files, request)
    data = between(data, flags.get("first"), flags.get("last"), flags.get("dayfirst"))
    if given := flags.get("proxy"):
        proxy, data = load_beside(given, flags), data.drop(columns=given, errors="ignore")
    if not example:
        print(f"read: {inspection.headline(data, request)}", file=sys.stderr)
    return log_returns(data) if kind == "prices" else data, proxy


def load_beside(source: str, flags: Flags) -> pd.DataFrame:
    """A file of its own, or else a column of the data's file."""
    options = _options(flags)
    if Path(source).exists():
        return read(source, **{name: value for name, value in options.items() if name != "table"})
    if _example_name(flags):
        raise FileNotFoundError(f"there is no file {source}")
    return read(list(flags["files"]), column=source, **options)


def load_weights(flags: Flags, assets: pd.Index) -> pd.DataFrame | None:
    """Checked against the assets before any work."""
    if not (file := flags.get("weights")):
        return None
    return admit_weights(read_weights(file, assets, Request(decimal=flags.get("decimal"))), assets)


def load_forecasts(flags: Flags, taken: Collection[str] = ()) -> dict[str, pd.DataFrame]:
    """The tables that `--forecasts` names. They are read before any work, so that a mistake costs none."""
    tables = dict[str, pd.DataFrame]()
    for given in flags.get("forecasts") or ():
        name, _, file = given.partition("=")
        if not name or not file:
            raise ValueError(f"--forecasts takes NAME=FILE, such as network=variances.csv, not {given!r}")
        if name in tables or name in taken:
            raise ValueError(f"--forecasts needs a name that no other model has, unlike {name!r}")
        tables[name] = read(file, dayfirst=flags.get("dayfirst"), decimal=flags.get("decimal"))
    return tables


def _preferred(flags: Flags, whole: pd.DataFrame, columns: list[str]) -> tuple[list[str], pd.DataFrame | None]:
    """A study's usual columns for the data and the proxy, where the file has them."""
    usual, realized = flags.get("prefer_column"), flags.get("proxy_column")
    columns = columns or [name for name in whole.columns if name == usual]
    return columns, whole[[realized]] if realized in whole.columns and len(columns) == 1 else None


def _example(name: str, kind: str | None, columns: Sequence[str]) -> pd.DataFrame:
    if (holds := _EXAMPLE_KINDS[name]) != kind:
        raise ValueError(f"{EXAMPLE}{name} holds {holds}, not {kind}")
    data = datasets.load(name)
    if absent := [column for column in columns if column not in data.columns]:
        raise ValueError(f"{EXAMPLE}{name} has no column {absent[0]!r}, only {list_some(data.columns, 20)}")
    return data[list(columns)] if columns else data


def _numbers(given: str | Sequence[float] | None) -> Sequence[float] | None:
    try:
        return [float(part) for part in given.split(",")] if isinstance(given, str) else given
    except ValueError:
        raise ValueError(f"--maturities must be numbers with commas between them, not {given!r}") from None


def between(data: pd.DataFrame, first: Any, last: Any, dayfirst: bool | None = None) -> pd.DataFrame:
    def as_label(bound: Any) -> Any:
        return _as_iso(str(bound), dayfirst) if isinstance(data.index, pd.DatetimeIndex) else int(bound)

    try:
        kept = data.loc[slice(*(None if bound is None else as_label(bound) for bound in (first, last)))]
    except (KeyError, TypeError, ValueError):
        given = " and ".join(repr(bound) for bound in (first, last) if bound is not None)
        raise ValueError(f"--from and --to must be labels like {label(data.index[0])}, not {given}") from None
    if kept.empty:
        raise ValueError(f"no rows lie between {first or 'the start'} and {last or 'the end'}")
    return kept


def _as_iso(text: str, dayfirst: bool | None) -> str:
    """A date with the year last is read as a file's would be. Others are left to pandas, where 2016 is a whole year."""
    if not (numbers := re.match(r"(\d\d?)([-/.])(\d\d?)\2\d", text)) or not looks_like_date(text):
        return text
    one, other = int(numbers[1]), int(numbers[3])
    if dayfirst is None and one != other and max(one, other) <= 12:
        warn(f"{text} was read with the month first; give --dayfirst or --monthfirst to say which", DataWarning)
    date = parse_dates(np.array([text], object), one > 12 if dayfirst is None else dayfirst, str, quiet=True)[0]
    return label(date)

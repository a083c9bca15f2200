"""From the flags of a command to its data. It needs no PyTorch, so `inspect` starts at once."""

import re
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchvol import datasets
from torchvol.choices import Example
from torchvol.cli.realized import RANGE, chosen_measure, in_squared_units, range_of_quotes
from torchvol.data import label, log_returns
from torchvol.data.dates import looks_like_date, parse_dates
from torchvol.data.vocabulary import word
from torchvol.data.weights import MIN_VARIANCE, admit_weights
from torchvol.errors import DataWarning, check_choice, collected_warnings, list_some, warn
from torchvol.reading import inspection, quotes
from torchvol.reading.containers import paths_matching
from torchvol.reading.files import fulfil, read
from torchvol.reading.positions import read_positions
from torchvol.reading.request import KINDS, Request
from torchvol.reading.weights import read_weights

Flags = Mapping[str, Any]

EXAMPLE = "example:"
_ROWS_OF_A_QUOTE = 500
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


def _example_name(flags: Flags) -> Example | None:
    if len(flags["files"]) != 1 or not flags["files"][0].startswith(EXAMPLE):
        return None
    name = flags["files"][0].removeprefix(EXAMPLE)
    check_choice("the example", name, _EXAMPLE_KINDS)
    return name


class LoadedData(NamedTuple):
    """`proxy` has realized variances. `kind` is that of the file: prices have become percent log returns."""

    data: pd.DataFrame
    proxy: pd.DataFrame | None
    positions: pd.Series | pd.DataFrame | None
    kind: str


def load_data(flags: Flags, takes: str) -> LoadedData:
    """For models that take this kind of data."""
    suitable = {"returns": ("prices", "returns"), "rates": ("rates",), "yields": ("yields", "rates")}[takes]
    example = _example_name(flags)
    kind = flags.get("kind") or ("rates" if example == "rates" and "rates" in suitable else suitable[0])
    check_choice("--input", kind, KINDS)
    if kind not in suitable:
        raise ValueError(f"these models take {' or '.join(suitable)}, not {kind}")
    files = list(flags["files"])
    columns = list(flags.get("column") or ())
    options = _options(flags)
    proxy = None
    if not example and (flags.get("prefer_column") or flags.get("proxy_column")):
        columns, proxy = _preferred(flags, read(files, **options), columns)
    request = _request(flags, kind, columns)
    data = _example(example, kind, columns) if example else fulfil(files, request)
    data = between(data, flags.get("first"), flags.get("last"), flags.get("dayfirst"))
    given = flags.get("proxy")
    is_range = given == RANGE and not _has_source(RANGE, flags)
    if is_range:
        if example or kind != "prices":
            raise ValueError("--realized range needs files of quotes, with open, high, low and close")
        proxy = range_of_quotes(files, data, _request(flags, kind, ()))
    elif given:
        data = data.drop(columns=given, errors="ignore")
        proxy = chosen_measure(_load_realized(given, flags), data, given)
    elif flags.get("realized_column"):
        raise ValueError("--realized-column needs --realized")
    if not example:
        print(f"read: {inspection.headline(data, request)}", file=sys.stderr)
    positions = None
    if flags.get("positions"):
        if takes != "returns":
            raise ValueError(f"positions are for returns, but these models take {takes}")
        positions = load_positions(flags, data if kind == "prices" else data * np.nan)
    data = log_returns(data) if kind == "prices" else data
    if proxy is not None and not is_range and (takes == "returns" or flags.get("realized_units")):
        proxy = in_squared_units(proxy, data, flags.get("realized_units"), given or flags["proxy_column"])
    return LoadedData(data, proxy, positions, kind)


def load_prices(flags: Flags) -> pd.DataFrame:
    request = _request(flags, "prices", flags.get("column"))
    example = _example_name(flags)
    prices = _example(example, "prices", flags.get("column") or ()) if example else fulfil(flags["files"], request)
    prices = between(prices, flags.get("first"), flags.get("last"), flags.get("dayfirst"))
    if not example:
        print(f"read: {inspection.headline(prices, request)}", file=sys.stderr)
    return prices


def load_positions(flags: Flags, prices: pd.DataFrame) -> pd.Series | pd.DataFrame:
    asked = {name: flags.get(name) for name in ("units", "value", "dayfirst", "decimal")}
    try:
        with collected_warnings() as issued:
            positions = read_positions(flags["positions"], prices, **asked)
    except ValueError as error:
        raise ValueError(_with_flags_of_positions(str(error))) from error
    for message, category in issued:
        warn(_with_flags_of_positions(message), category)
    print(f"read: {flags['positions']}: {positions.attrs['read_as']}", file=sys.stderr)
    return positions


def _with_flags_of_positions(message: str) -> str:
    """Elsewhere `units` is an option of the yield models."""
    return re.sub(r"`(units|value)`|^(units|value)(?= must)", r"--\1\2", message).replace(
        "units='weights'", "--units weights"
    )


def _has_source(source: str, flags: Flags) -> bool:
    """Whether a file or a column has this name."""
    try:
        with collected_warnings():
            load_beside(source, flags)
    except (FileNotFoundError, ValueError):
        return False
    return True


def _load_realized(source: str, flags: Flags) -> pd.DataFrame:
    """`--realized-column` names a column of the file, or one of the series of a long table."""
    wanted = flags.get("realized_column")
    try:
        table = load_beside(source, flags)
    except ValueError as error:
        if wanted is None or not paths_matching(source):
            raise ValueError(str(error).replace("`column`", "--realized-column")) from error
        return load_beside(source, flags, column=wanted)
    if wanted is None:
        return table
    return table[[wanted]] if wanted in table.columns else load_beside(source, flags, column=wanted)


def load_regressors(source: str, flags: Flags) -> pd.DataFrame:
    """Every column of numbers, but of a quote only the close."""
    table = load_beside(source, flags)
    if not paths_matching(source) or not 3 <= table.shape[1] <= quotes.MOST_FIELDS:
        return table
    has_range = {"high", "low"} <= set(map(word, table.columns))
    if not has_range and not quotes.closing_candidates(table.to_numpy()[-_ROWS_OF_A_QUOTE:]):
        return table
    try:
        close = load_beside(source, flags, kind="rates")
    except ValueError:
        warn(f"{source} looks like a quote, but its close is unclear, so every column is a regressor", DataWarning)
        return table
    if close.shape[1] < table.shape[1]:
        warn(f"{source} is a quote, so only its {list_some(close.columns)} is a regressor", DataWarning)
    return close


def load_beside(source: str, flags: Flags, **asked: Any) -> pd.DataFrame:
    """A file of its own, or else a column of the data's file."""
    options = _options(flags)
    if paths_matching(source):
        return read(source, **asked, **{name: value for name, value in options.items() if name != "table"})
    if _example_name(flags):
        raise FileNotFoundError(f"there is no file {source}")
    return read(list(flags["files"]), column=source, **options)


def load_weights(flags: Flags, assets: pd.Index) -> pd.DataFrame | None:
    """Checked against the assets before any work."""
    if not (file := flags.get("weights")) or file == MIN_VARIANCE:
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
    usual = flags.get("prefer_column")
    realized = flags.get("proxy_column")
    columns = columns or [name for name in whole.columns if name == usual]
    return columns, whole[[realized]] if realized in whole.columns and len(columns) == 1 else None


def _example(name: Example, kind: str | None, columns: Sequence[str]) -> pd.DataFrame:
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
        raise ValueError(f"no data lie between {first or 'the start'} and {last or 'the end'}")
    return kept


def _as_iso(text: str, dayfirst: bool | None) -> str:
    """A date with the year last is read as a file's would be. Others are left to pandas, where 2016 is a whole year."""
    if not (numbers := re.match(r"(\d\d?)([-/.])(\d\d?)\2\d", text)) or not looks_like_date(text):
        return text
    one = int(numbers[1])
    other = int(numbers[3])
    if dayfirst is None and one != other and max(one, other) <= 12:
        warn(f"{text} was read with the month first; give --dayfirst or --monthfirst to say which", DataWarning)
    date = parse_dates(np.array([text], object), one > 12 if dayfirst is None else dayfirst, str, quiet=True)[0]
    return label(date)

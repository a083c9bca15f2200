"""Reads the files that a command or a study names. It needs no PyTorch, so `inspect` starts at once."""

import dataclasses
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from torchvol import datasets
from torchvol.choices import Example
from torchvol.data import label, log_returns
from torchvol.data.amounts import MIN_VARIANCE, admit_weights
from torchvol.data.dates import looks_like_date, parse_dates
from torchvol.data.prices import range_variance
from torchvol.data.realized_variances import UNITS, as_variance, misfits
from torchvol.data.vocabulary import QUOTE_FIELDS, word
from torchvol.errors import DataWarning, check_choice, collected_warnings, list_some, spelled_as_flags, warn
from torchvol.reading import columns, inspection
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

RANGE = "range"
# A variance that leaves out the night is up to a few times too small. Beyond this it is in other units.
_MOST_MISFIT = 5.0
_GOOD_FIT = 2.0


@dataclass(frozen=True)
class DataFiles:
    """Where the data are, and how to read them. `with_flags` sets the fields from the flags.

    Attributes:
        prefer_column, proxy_column: A study's usual columns of data and of realized variances, if the file has them.
    """

    files: Sequence[str] = ()
    kind: str | None = None
    columns: Sequence[Any] = ()
    first: Any = None
    last: Any = None
    date_column: str | None = None
    dayfirst: bool | None = None
    decimal: Any = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    table: str | int | None = None
    maturities: str | None = None
    realized: str | None = None
    realized_column: str | None = None
    realized_units: str | None = None
    weights: str | None = None
    positions: str | None = None
    units: Any = None
    value: float | None = None
    prefer_column: str | None = None
    proxy_column: str | None = None

    def with_flags(self, flags: Flags) -> Self:
        """The same, but as the flags have it wherever one was given."""
        return replace(self, **{name: flags[name] for name in vars(self) if flags.get(name) not in (None, (), [])})

    @property
    def example(self) -> Example | None:
        """The name of the example data, if those are meant."""
        if len(self.files) != 1 or not self.files[0].startswith(EXAMPLE):
            return None
        name = self.files[0].removeprefix(EXAMPLE)
        check_choice("the example", name, _EXAMPLE_KINDS)
        return cast(Example, name)

    @property
    def read_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _READ_OPTIONS}

    def request(self, kind: str | None, columns: Sequence[str]) -> Request:
        return Request(kind, columns, maturities=_numbers(self.maturities), **self.read_options)

    def within_dates(self, data: pd.DataFrame) -> pd.DataFrame:
        return between(data, self.first, self.last, self.dayfirst)


def inspect(flags: Flags) -> int:
    """The command `torchvol inspect`."""
    source = DataFiles().with_flags(flags)
    check_choice("--input", source.kind or KINDS[0], KINDS)
    if name := source.example:
        request = Request(source.kind or _EXAMPLE_KINDS[name])
        data = _example(name, request.kind, source.columns)
    else:
        data, request = inspection.read_as_likeliest(list(source.files), source.request(source.kind, source.columns))
    print(inspection.description(source.within_dates(data), request))
    return 0


class LoadedData(NamedTuple):
    """What a study's files hold. Prices, a `kind` of file, have become returns. `proxy` has realized variances."""

    data: pd.DataFrame
    proxy: pd.DataFrame | None
    positions: pd.Series | pd.DataFrame | None
    kind: str


def load_data(source: DataFiles, takes: str) -> LoadedData:
    """The data, and what comes with them, for models that take this kind."""
    suitable = {"returns": ("prices", "returns"), "rates": ("rates",), "yields": ("yields", "rates")}[takes]
    example = source.example
    kind = source.kind or ("rates" if example == "rates" and "rates" in suitable else suitable[0])
    check_choice("--input", kind, KINDS)
    if kind not in suitable:
        raise ValueError(f"these models take {' or '.join(suitable)}, not {kind}")
    files = list(source.files)
    columns = list(source.columns)
    options = source.read_options
    proxy = None
    if not example and (source.prefer_column or source.proxy_column):
        columns, proxy = _preferred(source, read(files, **options), columns)
    request = source.request(kind, columns)
    data = _example(example, kind, columns) if example else fulfil(files, request)
    data = source.within_dates(data)
    given = source.realized
    is_range = given == RANGE and not _exists(RANGE, source)
    if is_range:
        if example or kind != "prices":
            raise ValueError("--realized range needs files of quotes, with open, high, low and close")
        proxy = range_of_quotes(files, data, source.request(kind, ()))
    elif given:
        data = data.drop(columns=given, errors="ignore")
        proxy = chosen_measure(_load_realized(given, source), data, given)
    elif source.realized_column:
        raise ValueError("--realized-column needs --realized")
    if not example:
        print(f"read: {inspection.headline(data, request)}", file=sys.stderr)
    positions = None
    if source.positions:
        if takes != "returns":
            raise ValueError(f"positions are for returns, but these models take {takes}")
        positions = load_positions(source, data if kind == "prices" else data * np.nan)
    data = log_returns(data) if kind == "prices" else data
    if proxy is not None and not is_range and (takes == "returns" or source.realized_units):
        proxy = in_squared_units(proxy, data, source.realized_units, str(given or source.proxy_column))
    return LoadedData(data, proxy, positions, kind)


def load_prices(source: DataFiles) -> pd.DataFrame:
    request = source.request("prices", source.columns)
    example = source.example
    prices = _example(example, "prices", source.columns) if example else fulfil(list(source.files), request)
    prices = source.within_dates(prices)
    if not example:
        print(f"read: {inspection.headline(prices, request)}", file=sys.stderr)
    return prices


def load_positions(source: DataFiles, prices: pd.DataFrame) -> pd.Series | pd.DataFrame:
    assert source.positions is not None
    # Elsewhere `units` is an option of the yield models.
    with spelled_as_flags({"units": "--units", "value": "--value"}):
        positions = read_positions(
            source.positions,
            prices,
            units=source.units,
            value=source.value,
            dayfirst=source.dayfirst,
            decimal=source.decimal,
        )
    print(f"read: {source.positions}: {positions.attrs['read_as']}", file=sys.stderr)
    return positions


def _exists(name: str, source: DataFiles) -> bool:
    """Whether a file or a column has this name."""
    try:
        with collected_warnings():
            load_beside(name, source)
    except (FileNotFoundError, ValueError):
        return False
    return True


def _load_realized(name: str, source: DataFiles) -> pd.DataFrame:
    """Read the realized variances. `--realized-column` names a column of the file, or a series of a long table."""
    wanted = source.realized_column
    try:
        with spelled_as_flags({"column": "--realized-column"}):
            table = load_beside(name, source)
    except ValueError:
        if wanted is None or not paths_matching(name):
            raise
        return load_beside(name, source, column=wanted)
    if wanted is None:
        return table
    return table[[wanted]] if wanted in table.columns else load_beside(name, source, column=wanted)


def load_regressors(name: str, source: DataFiles) -> pd.DataFrame:
    """Every column of numbers, but of a quote only the close."""
    table = load_beside(name, source)
    if not paths_matching(name) or not 3 <= table.shape[1] <= columns.MOST_FIELDS:
        return table
    has_range = {"high", "low"} <= set(map(word, table.columns))
    if not has_range and not columns.closing_candidates(table.to_numpy()[-_ROWS_OF_A_QUOTE:]):
        return table
    try:
        close = load_beside(name, source, kind="rates")
    except ValueError:
        warn(f"{name} looks like a quote, but its close is unclear, so every column is a regressor", DataWarning)
        return table
    if close.shape[1] < table.shape[1]:
        warn(f"{name} is a quote, so only its {list_some(close.columns)} is a regressor", DataWarning)
    return close


def load_beside(name: str, source: DataFiles, **asked: Any) -> pd.DataFrame:
    """A file of its own, or else a column of the data's file."""
    options = source.read_options
    if paths_matching(name):
        return read(name, **asked, **{key: value for key, value in options.items() if key != "table"})
    if source.example:
        raise FileNotFoundError(f"there is no file {name}")
    return read(list(source.files), column=name, **options)


def load_weights(source: DataFiles, assets: pd.Index) -> pd.DataFrame | None:
    """The weights of the portfolios, which are checked against the assets before any work."""
    if not (file := source.weights) or file == MIN_VARIANCE:
        return None
    return admit_weights(read_weights(file, assets, Request(decimal=source.decimal)), assets)


def named_files(given: Sequence[str] | None) -> dict[str, str]:
    """The files that `--forecasts NAME=FILE` gives, by name."""
    files = dict[str, str]()
    for pair in given or ():
        name, _, file = pair.partition("=")
        if not name or not file:
            raise ValueError(f"--forecasts takes NAME=FILE, such as network=variances.csv, not {pair!r}")
        if name in files:
            raise _name_is_taken(name)
        files[name] = file
    return files


def load_forecasts(files: Mapping[str, str], source: DataFiles, taken: Collection[str] = ()) -> dict[str, pd.DataFrame]:
    """The user's own forecasts. They are read before any work, so that a mistake costs none."""
    if clashing := [name for name in files if name in taken]:
        raise _name_is_taken(clashing[0])
    return {name: read(file, dayfirst=source.dayfirst, decimal=source.decimal) for name, file in files.items()}


def _name_is_taken(name: str) -> ValueError:
    return ValueError(f"--forecasts needs a name that no other model has, unlike {name!r}")


def _preferred(source: DataFiles, whole: pd.DataFrame, columns: list[str]) -> tuple[list[str], pd.DataFrame | None]:
    """A study's usual columns for the data and the proxy, where the file has them."""
    usual = source.prefer_column
    realized = source.proxy_column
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


def range_of_quotes(files: list[str], prices: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Each quote is adjusted as its `prices` are, so that no split or dividend counts as a move in the night."""
    fields = []
    for name in QUOTE_FIELDS:
        # Reading the prices has warned of whatever is odd in these files.
        with collected_warnings():
            table = fulfil(files, dataclasses.replace(request, kind=None, quote_field=name))
        if table.shape[1] == prices.shape[1] == 1:
            table = table.set_axis(prices.columns, axis=1)
        if len(absent := prices.columns.difference(table.columns, sort=False)):
            raise ValueError(f"--realized range needs the {name} of every series, and {list_some(absent)} has none")
        fields.append(table.where(table > 0).reindex_like(prices))
    adjustment = prices / fields[-1]
    opening, high, low, close = (table * adjustment for table in fields)
    return range_variance(opening, high, low, close)


def chosen_measure(table: pd.DataFrame, data: pd.DataFrame, source: str) -> pd.DataFrame:
    if data.shape[1] == 1 < table.shape[1] and data.columns[0] not in table.columns:
        raise ValueError(
            f"{source} has the measures {list_some(table.columns, 12)}, and none is named {label(data.columns[0])}; "
            "choose one with --realized-column"
        )
    return table


def in_squared_units(table: pd.DataFrame, returns: pd.DataFrame, units: str | None, source: str) -> pd.DataFrame:
    """The table as variances of one row. Without `units`, only what can't be mistaken is converted, with a warning."""
    if units is not None:
        check_choice("--realized-units", units, UNITS)
        return as_variance(table, units)
    try:
        times_off = misfits(table, returns)
    except ValueError:
        # It may be that of portfolios. If it matches nothing, the call that takes it says so.
        return table
    if np.isnan(times_off["variance"]):
        return table
    says_volatility = all(word(name).endswith(("volatility", "vol")) for name in table.columns)
    best = min(times_off, key=lambda name: times_off[name])
    if times_off["variance"] <= (_GOOD_FIT if says_volatility else _MOST_MISFIT):
        return table
    is_decimal = best == "decimal-variance" and times_off[best] <= _MOST_MISFIT
    if is_decimal or (says_volatility and "volatility" in best and times_off[best] <= _GOOD_FIT):
        warn(f"{source} was taken for {UNITS[best].meaning}, and converted; if not, set --realized-units", DataWarning)
        return as_variance(table, best)
    if times_off[best] <= _GOOD_FIT:
        raise ValueError(
            f"{source} is {times_off['variance']:.2g} times off the squared returns, so it is in other units. It fits "
            f"them as {UNITS[best].meaning}: if so, give --realized-units {best}"
        )
    return table

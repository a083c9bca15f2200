"""Dates in the usual spellings."""

import datetime
import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from torchvol.data.vocabulary import word
from torchvol.errors import DataWarning, argument, warn

_MONTH_NAMES = (
    "january januar janvier janv enero ene",
    "february februar fevrier fevr fev febrero",
    "march marz mrz mars marzo",
    "april avril avr abril abr",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet juil julio",
    "august aout agosto ago",
    "september sept septembre septiembre",
    "october oktober okt octobre octubre",
    "november novembre noviembre",
    "december dezember dez decembre diciembre dic",
)
_MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}
# The year before each Japanese era's first.
_ERAS = {"t": 1911, "大正": 1911, "s": 1925, "昭和": 1925, "h": 1988, "平成": 1988, "r": 2018, "令和": 2018}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_CLOCK = r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
_ZONE = r"\s*(?P<zone>z|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|utc|gmt|[ecmp][sd]?t|ces?t|bst|jst|hkt)?"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?"
_SPELLINGS = [
    re.compile(rf"{_WEEKDAY}{date}(?:(?:t|,?\s+){_CLOCK})?{_ZONE}")
    for date in (
        r"(?P<year>\d{4})(?:[-/.]|年)\s?(?P<month>\d{1,2})(?:[-/.]|月)\s?(?P<day>\d{1,2})[日.]?",
        r"(?P<year>1[6-9]\d\d|2[01]\d\d)(?P<month>0\d|1[0-2])(?P<day>[0-3]\d)",
        r"(?P<first>\d{1,2})(?P<mark>[-/.])\s?(?P<other>\d{1,2})(?P=mark)\s?(?P<year>\d{4}|\d\d)",
        rf"(?P<era>{'|'.join(_ERAS)})\.?\s?(?P<year>\d{{1,2}}|元)[-/.年](?P<month>\d{{1,2}})[-/.月](?P<day>\d{{1,2}})日?",
        rf"{_DAY}[-/\s]?{_NAME},?[-/\s]?(?P<year>\d{{4}}|\d\d)",
        rf"{_NAME}[-/\s]{_DAY}(?:,\s*|[-/\s])(?P<year>\d{{4}}|\d\d)",
        rf"(?P<year>\d{{4}})[-/\s]{_NAME}(?:[-/\s]{_DAY})?",
        rf"{_NAME}[-/\s](?P<year>\d{{4}}|\d\d)",
        r"(?P<year>\d{4})(?:[-/m年]|-m)(?P<month>\d{1,2})月?",
        r"(?P<month>\d{1,2})/(?P<year>\d{4})",
        r"(?P<year>\d{4})[-\s]?q(?P<quarter>[1-4])",
    )
]
# A compact time, as in 20180101 170000, with or without milliseconds.
_COMPACT_CLOCK = r"(?<=\d)[ tT](\d\d)(\d\d)(\d\d)(?:[ .]?(\d{3}))?$"
_TICKS = {1: "seconds", 10**3: "milliseconds", 10**6: "microseconds", 10**9: "nanoseconds"}
_TIME_OF_DAY = re.compile(_CLOCK + _ZONE)

Parts = dict[str, str | None]


def _parts(text: str) -> Parts | None:
    if len(text) > 60:
        return None
    text = " ".join(unicodedata.normalize("NFKC", text).lower().split()).lstrip("'")
    text = re.sub(_COMPACT_CLOCK, lambda clock: f" {clock[1]}:{clock[2]}:{clock[3]}.{clock[4] or 0}", text)
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            parts = found.groupdict()
            if "name" not in parts or word(parts["name"]) in _MONTHS:
                return parts
    return None


def looks_like_date(text: str) -> bool:
    return _parts(text) is not None


def looks_like_time(text: str) -> bool:
    return _TIME_OF_DAY.fullmatch(text.strip().lower()) is not None


def parse_dates(
    texts: np.ndarray, dayfirst: bool | None, place: Callable[[int], str], *, quiet: bool = False
) -> pd.DatetimeIndex:
    """`place(i)` names the cell of texts[i].

    With one row a day, a time zone is dropped and the local date kept. Intraday times keep their instant.
    """
    codes, distinct = pd.factorize(texts)

    def fault(position: int, why: str) -> ValueError:
        return ValueError(f"{place(int(np.argmax(codes == position)))}: {distinct[position]!r} {why}")

    # Intraday files are long, and nearly always year first, so those forms are left to pandas.
    iso = pd.Series(distinct, dtype=str).str.replace(
        r"^(1[6-9]\d\d|2[01]\d\d)[./]?(\d\d)[./]?(\d\d)\b", r"\1-\2-\3", regex=True
    )
    iso = iso.str.replace(r" (\d\d)(\d\d)(\d\d)$", r" \1:\2:\3", regex=True)
    if iso.str.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?").all():
        quick = pd.DatetimeIndex(pd.to_datetime(iso, format="ISO8601", errors="coerce"))
        if not quick.hasnans:
            return quick.as_unit("us")[codes]
    parsed = []
    for position, text in enumerate(distinct):
        if (parts := _parts(text)) is None:
            raise fault(position, "is not a date")
        parsed.append(parts)
    if dayfirst is None:
        dayfirst = _day_comes_first(parsed, fault)
    moments = []
    for position, parts in enumerate(parsed):
        try:
            moments.append(_moment(parts, dayfirst))
        except ValueError as error:
            raise fault(position, f"is not a date ({error})") from error
    if not quiet and any(len(parts["year"] or "") == 2 and "era" not in parts for parts in parsed):
        warn(f"two-digit years were read as {min(moments).year} to {max(moments).year}", DataWarning)
    return _in_zones(pd.DatetimeIndex(moments).as_unit("us"), [parts["zone"] or "" for parts in parsed])[codes]


def _day_comes_first(parsed: list[Parts], fault: Callable[[int, str], ValueError]) -> bool:
    pairs = {at: (int(p["first"] or 0), int(p["other"] or 0)) for at, p in enumerate(parsed) if "first" in p}
    day_first = [at for at, (first, other) in pairs.items() if first > 12 >= other]
    month_first = [at for at, (first, other) in pairs.items() if other > 12 >= first]
    if day_first and month_first:
        raise fault(min(day_first, month_first, key=len)[0], "has day and month in another order than other rows")
    unclear = [at for at, (first, other) in pairs.items() if first != other]
    if unclear and not day_first and not month_first:
        raise fault(unclear[0], f"could have the day or the month first; set {argument('dayfirst')}")
    return bool(day_first)


def _moment(parts: Parts, dayfirst: bool) -> datetime.datetime:
    def number(name: str, default: int = 0) -> int:
        return int(parts.get(name) or default)

    year = 1 if parts["year"] == "元" else number("year")
    month = _MONTHS[word(parts["name"])] if "name" in parts else number("month", 3 * number("quarter") - 2)
    day = number("day", 1)
    if "first" in parts:
        day, month = (number("first"), number("other")) if dayfirst else (number("other"), number("first"))
    if era := parts.get("era"):
        year += _ERAS[era]
    elif year < 100:
        year += 2000 if 2000 + year <= datetime.date.today().year + 1 else 1900
    hour = number("hour") % 12 + 12 * (parts["half"] == "pm") if parts["half"] else number("hour")
    seconds = datetime.timedelta(seconds=float((parts["second"] or "0").replace(",", ".")))
    return datetime.datetime(year, month, day, hour, number("minute")) + seconds


def _in_zones(local: pd.DatetimeIndex, zones: list[str]) -> pd.DatetimeIndex:
    offsets = [re.fullmatch(r"z|utc|gmt|(?:utc|gmt)?([+-])(\d\d):?(\d\d)?", zone) for zone in zones]
    if not all(offsets) or local.normalize().nunique() == local.nunique():
        return local
    minutes = [int(f"{o[1] or '+'}1") * (60 * int(o[2] or 0) + int(o[3] or 0)) for o in offsets if o]
    instants = (local - pd.to_timedelta(minutes, unit="min")).tz_localize("UTC").as_unit("us")
    if len(set(minutes)) > 1:
        return instants
    return instants.tz_convert(datetime.timezone(datetime.timedelta(minutes=minutes[0])))


def _are_months(numbers: np.ndarray) -> bool:
    return bool(((numbers >= 160_000) & (numbers < 220_000) & np.isin(numbers % 100, range(1, 13))).all())


def _are_days(numbers: np.ndarray) -> bool:
    return _are_months(numbers // 100) and bool(np.isin(numbers % 100, range(1, 32)).all())


def _ticks_per_second(numbers: np.ndarray) -> np.ndarray:
    """Unix times from 1973 to 2286 show their unit by their size. 0 for any other number."""
    return np.select([(numbers >= 1e8 * ticks) & (numbers < 1e10 * ticks) for ticks in _TICKS], list(_TICKS), 0)


def are_consecutive_months(numbers: np.ndarray) -> bool:
    """Whether these are yyyymm, a month or a quarter apart, as no measurement would be."""
    if len(numbers) < 3 or not _are_months(numbers):
        return False
    steps = set(np.diff(numbers // 100 * 12 + numbers % 100).tolist())
    return len(steps) == 1 and abs(steps.pop()) in (1, 3)


def is_numeric_date(numbers: np.ndarray) -> bool:
    """Whether these can only be yyyymm, yyyymmdd or Unix time, if they are dates at all."""
    return len(numbers) > 0 and (_are_months(numbers) or _are_days(numbers) or bool(_ticks_per_second(numbers).all()))


def dates_from_numbers(numbers: np.ndarray) -> pd.Index:
    """Numbers under a heading such as "date": yyyymm, yyyy.mm, Excel's day numbers, Unix time, or just counts."""
    if are_consecutive_months(hundredths := np.round(100 * numbers, 6)):
        numbers = hundredths
    if (are_months := _are_months(numbers)) or _are_days(numbers):
        return pd.to_datetime(numbers.astype(int).astype(str), format="%Y%m" if are_months else "%Y%m%d").as_unit("us")
    ticks = _ticks_per_second(numbers)
    if ((numbers >= 10_000) & (numbers < 80_000)).all():
        dates = pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("ms")
        name = "Excel's day numbers"
    elif np.mean(ticks > 0) > 0.5 and (ticks.all() or len(set(ticks) - {0}) == 1):
        # Dates around 1970 are small numbers, and take the unit of the others.
        ticks = np.where(ticks > 0, ticks, ticks.max())
        dates = pd.to_datetime(np.round(numbers * (1e6 / ticks)).astype(int), unit="us")
        name = f"Unix time in {_TICKS[ticks[0]]}"
    else:
        return pd.Index(numbers.astype(int) if (numbers % 1 == 0).all() else numbers)
    warn(f"the dates were read as {name}, from {dates.min()} to {dates.max()}", DataWarning)
    return dates.as_unit("us")

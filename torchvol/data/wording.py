"""Labels, counts, periods and units, as a sentence has them."""

import datetime
from collections.abc import Iterable
from typing import Any

from torchvol.errors import list_some


def label(value: object) -> str:
    """A row or column label as a person would write it."""
    if isinstance(value, datetime.datetime) and value == value and value.time() == datetime.time():
        return value.strftime("%Y-%m-%d")
    return str(value)


def chosen_labels(chosen: Iterable[object], among: Iterable[object], *, all_known: bool = True) -> list[object]:
    """The labels that a user names, as themselves or as text."""
    known = {label(name): name for name in among}
    if all_known and (unknown := [label(name) for name in chosen if label(name) not in known]):
        raise ValueError(f"there is no series {unknown[0]!r}, only {list_some(known, 20)}")
    return [known[label(name)] for name in chosen if label(name) in known]


def plural(count: int, noun: str) -> str:
    ending = "" if count == 1 or noun.endswith("s") else "s"
    return f"{count:,} {noun}{ending}"


def and_list(names: list[Any]) -> str:
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def days(horizon: float) -> str:
    return "1 day" if horizon == 1 else f"{horizon:g} days"


def percent(level: float) -> str:
    """A level of 0.01 is what a desk calls the 99% figure."""
    return f"{100 * (1 - level):.6g}%"


def units_sentence(period: str, *, takes: str = "", in_percent: bool = False, in_money: bool = False) -> str:
    """What results are measured in.

    Args:
        period: What one row of the data is called.
        takes: The kind of data that the models take, if all take one.
        in_percent, in_money: Whether the data are known to be percent log returns, and the results to be money.
    """
    subjects = {
        "returns": "Means, volatilities and risk are in",
        "rates": "Forecasts are of the rate's change, in",
        "yields": "Parameters are decimal and per year. Yields are in",
    }
    subject = subjects.get(takes, "Results are in")
    if in_money:
        units = "Gains and risk are in the money of the positions, and variances in its square."
    elif in_percent:
        units = f"{subject} percent, and variances in percent squared."
    else:
        units = f"{subject} the units of the data, and variances in their square."
    return f"{units} Horizons are in {period}s."

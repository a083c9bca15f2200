"""Labels in messages."""

import datetime
from collections.abc import Iterable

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

"""Labels in messages."""

import datetime


def label(value: object) -> str:
    """A row or column label as a person would write it."""
    if isinstance(value, datetime.datetime) and value == value and value.time() == datetime.time():
        return value.strftime("%Y-%m-%d")
    return str(value)

"""The warnings that torchvol issues, and the checks of arguments that every layer shares."""

import contextlib
import functools
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from types import FrameType

# A cached property is reached through functools.
_NOT_THE_CALLER = (os.path.dirname(__file__) + os.sep, functools.__file__)


class DataWarning(UserWarning):
    """The data were used as given, but look like a mistake."""


class EstimationWarning(UserWarning):
    """Some estimates, standard errors or forecasts are missing or can't be trusted."""


class EagerFallbackWarning(UserWarning):
    """A step could not be compiled, and runs as a slow loop in plain PyTorch."""


Issued = tuple[str, type[Warning]]
_collected: ContextVar[list[Issued] | None] = ContextVar("collected_warnings", default=None)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Issued]]:
    """Lists this thread's warnings in place of issuing them. `warnings.catch_warnings` would take every thread's."""
    said: list[Issued] = []
    token = _collected.set(said)
    try:
        yield said
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (collected := _collected.get()) is not None:
        collected.append((message, category))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_CALLER):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_count(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, not {int(value):,}")


def list_some(items: Collection[object], most: int = 5) -> str:
    """The first few items, for a message that must stay one readable line."""
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"

"""The warnings that torchvol issues, the checks of arguments that every layer shares, and their wording.

A message names an option through `argument` or `model_option`, so that the command line can spell it as a flag.
"""

import contextlib
import functools
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
# A cached property or a decorated function is reached through these.
_WRAPPERS = (functools.__file__, contextlib.__file__)
_HAS_WARNED = "torchvol has warned"


class DataWarning(UserWarning):
    """The data were used as given, but look like a mistake."""


class EstimationWarning(UserWarning):
    """Some estimates, standard errors or forecasts are missing or can't be trusted."""


class EagerFallbackWarning(UserWarning):
    """Work is done in a slower way than was asked for, with the same results.

    Either a step could not be compiled, and runs as a loop in plain PyTorch, or a GPU could not run its compiled code,
    and the CPU does.
    """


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
    """Warn, pointing at the line of the user's program that called into this package."""
    if (collected := _collected.get()) is not None:
        collected.append((message, category))
        return
    frame, level = _public_call()
    while frame.f_back is not None and frame.f_back.f_code.co_filename in _WRAPPERS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level + 1)


def warn_once_a_call(message: str, category: type[Warning]) -> None:
    """Warn, unless that was done in this way since the user's program called into this package."""
    # The mark lives and dies with that call, so no public function has to say where it begins.
    marks = _public_call()[0].f_locals
    if not marks.get(_HAS_WARNED):
        marks[_HAS_WARNED] = True
        warn(message, category)


def _public_call() -> tuple[FrameType, int]:
    """The outermost frame of this package, and its stack level as the caller of this function would count it.

    Further in, PyTorch's frames may lie between those of the package.
    """
    frames = enumerate((frame for frame, _ in traceback.walk_stack(sys._getframe(1))), 1)
    return [(frame, level) for level, frame in frames if frame.f_code.co_filename.startswith(_PACKAGE)][-1]


# Under the command line, the flag of each argument that has one.
_flags: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


@contextlib.contextmanager
def spelled_as_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Within this, messages are for the command line. They call these arguments by these flags, beside any others."""
    token = _flags.set({**(_flags.get() or {}), **flags})
    try:
        yield
    finally:
        _flags.reset(token)


def argument(name: str, value: object = None, *, quoted: bool = True) -> str:
    """A call's argument as the user would write it, with the value if one is given.

    That is `window` or window=500 in Python, and --window or --window 500 on the command line.
    """
    if (flag := (_flags.get() or {}).get(name)) is not None:
        values = [] if value is None else value if isinstance(value, list) else [value]
        return " ".join(f"{flag} {each}" for each in values) or flag
    if value is not None:
        return f"{name}={value!r}"
    return f"`{name}`" if quoted else name


def model_option(name: str, value: object = None) -> str:
    """A model's option as the user would write it. On the command line it follows the model's name."""
    if _flags.get() is None:
        return f"`{name}`" if value is None else f"{name}={value!r}"
    return f"the model option :{name}" + ("" if value is None else f"={str(value).lower()}")


def advice(in_python: str, on_the_command_line: str) -> str:
    """The one that suits the user, where the way out is another one on the command line."""
    return in_python if _flags.get() is None else on_the_command_line


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(
            f"{argument(name, quoted=False)} must be one of {', '.join(map(repr, choices))}, not {value!r}"
        )


def check_count(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{argument(name, quoted=False)} must be a whole number, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{argument(name, quoted=False)} must be at least {minimum}, not {value}")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{argument(name, quoted=False)} must be at most {maximum:,}, not {int(value):,}")


def list_some(items: Collection[object], most: int = 5) -> str:
    """The first few items, for a message that must stay one readable line."""
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"

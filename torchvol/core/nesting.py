"""Rules by which a model's class says how its options may differ from those of a model that it contains.

A rule takes an option's name and the settings of the restricted and of the full model. It gives the reason why that
option keeps them from being nested, or "".
"""

from collections.abc import Callable, Mapping
from typing import Any

from torchvol.core.densities import DENSITIES

Settings = Mapping[str, Any]
NestingRule = Callable[[str, Settings, Settings], str]


def _unless(holds: bool, name: str, value: object) -> str:
    return "" if holds else f"the full model can't have the restricted one's {name}, {value!r}"


def count(usual: int) -> NestingRule:
    """The full model needs at least as many. A model without the option has the `usual` number."""

    def rule(name: str, restricted: Settings, full: Settings) -> str:
        return _unless(restricted.get(name, usual) <= full.get(name, usual), name, restricted.get(name, usual))

    return rule


def widens(*pairs: tuple[object, object]) -> NestingRule:
    """Where both have the option, it may differ only as one of these (restricted, full). None is any full value."""

    def rule(name: str, restricted: Settings, full: Settings) -> str:
        if name not in restricted or name not in full:
            return ""
        value = restricted[name]
        return _unless(value == full[name] or (value, full[name]) in pairs or (value, None) in pairs, name, value)

    return rule


SAME = widens()
ADDS_PARAMETERS = widens((False, True))
REMOVES_PARAMETERS = widens((True, False))


def any_value(name: str, restricted: Settings, full: Settings) -> str:
    return ""


def estimated_if_none(name: str, restricted: Settings, full: Settings) -> str:
    """The full model must estimate it, or else fix it at the same value."""
    return _unless(name not in restricted or full.get(name) in (None, restricted[name]), name, restricted.get(name))


def absent_if_none(name: str, restricted: Settings, full: Settings) -> str:
    """The restricted model must lack it, or else have it in the same form."""
    return _unless(restricted.get(name) in (None, full.get(name)), name, restricted.get(name))


def density(name: str, restricted: Settings, full: Settings) -> str:
    """Each density lists its own special cases."""
    return widens(*((case, full[name]) for case in DENSITIES[full[name]].special_cases))(name, restricted, full)

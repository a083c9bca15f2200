"""Models from their names on the command line."""

import contextlib
import difflib
import re
from typing import Any

import torchvol.models  # noqa: F401  It fills the registry.
from torchvol.base.registry import REGISTRY
from torchvol.core import DENSITIES
from torchvol.errors import warn

_OTHER_SPELLINGS = {
    "_": "-",
    r"\bgjr-?garch": "gjr",
    r"^sgarch": "garch",
    r"^(csgarch|cgarch|component-?garch)": "component",
    r"^(realgarch|realizedgarch)": "realized-garch",
    r"^beta-?t-?e?garch": "beta-t-egarch",
    r"^nelsonsiegel": "nelson-siegel",
    r"^ms-?garch": "klaassen",
    r"^markov-?switching": "markov",
    r"-(skew(ed)?-?(students?)?-?t?|sstd)$": "-skewt",
    r"-(students?-?t?|std)$": "-t",
    r"-(gaussian|norm)$": "-normal",
}


def from_name(name: str) -> Any:
    """A model from `family[count][-density][:option=value,...]`, such as `vasicek2` or `garch-t:q=2,ar=1`.

    The count is of factors, regimes or components, or else of shock lags. An option such as `hold.nu=6` holds a
    parameter, and one such as `lags=1/5/22` is a list. `dcc:margins=gjr-t,margins.ar=1` and `pooled:model=gjr-t` set
    the model that another is made of.
    """
    head, _, tail = name.strip().partition(":")
    family = _usual_spelling(head.lower())
    if family != head.lower():
        warn(f"the model {head!r} was taken as {family!r}", UserWarning)
    options: dict[str, Any] = {}
    if family not in REGISTRY and family.rpartition("-")[2] in DENSITIES:
        family, _, options["dist"] = family.rpartition("-")
    if (counted := re.fullmatch(r"(.+?)-?(\d)", family)) and _takes_a_count(counted[1]):
        family = counted[1]
        settings = vars(REGISTRY[family]())
        options[next((name for name in ("factors", "regimes", "components") if name in settings), "p")] = int(
            counted[2]
        )
    if family not in REGISTRY:
        nearest = difflib.get_close_matches(family, REGISTRY, 1, 0)[0]
        raise ValueError(f"there is no model {head!r}; the nearest is {nearest!r}, and `torchvol models` lists all")
    part = REGISTRY[family]()._part
    of_part = []
    for option in filter(None, tail.split(",")):
        key, equals, text = (part.strip() for part in option.partition("="))
        if not equals:
            raise ValueError(f"the option {option!r} of {head!r} must be written as name=value")
        if part and key.startswith(f"{part}."):
            of_part.append(f"{key.partition('.')[2]}={text}")
        else:
            options[key] = _literal(text)
    if part:
        inner = str(options.get(part, "garch"))
        options[part] = from_name(f"{inner}{',' if ':' in inner else ':'}{','.join(of_part)}")
    held = {key.removeprefix("hold."): options.pop(key) for key in list(options) if key.startswith("hold.")}
    try:
        model = REGISTRY[family](**options)
        return model.hold(**held) if held else model
    except TypeError as error:
        raise ValueError(f"model {name!r}: {str(error).split('__init__() ')[-1]}") from error


def _takes_a_count(family: str) -> bool:
    return family in REGISTRY and not REGISTRY[family]()._part


def _usual_spelling(head: str) -> str:
    """Other libraries' names for the same family or density."""
    for theirs, ours in _OTHER_SPELLINGS.items():
        head = re.sub(theirs, ours, head)
    return head


def _literal(text: str) -> Any:
    if re.fullmatch(r"\d+(/\d+)+", text):
        return tuple(map(int, text.split("/")))
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)

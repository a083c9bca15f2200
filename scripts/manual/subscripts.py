"""Sets the h_t and e²_{t−1} of the plain pages as subscripts on the site, and likewise the exponents."""

import re
from typing import Any

_CODE_OR_TAG = re.compile(r"(<code.*?</code>|<[^>]*>)", re.DOTALL)
_GROUPED = r"\{(?P<braces>[^{}]+)\}|\((?P<brackets>[^()]+)\)"
# Only after a lone letter, so that a name such as refit_every stays as it is.
_SUBSCRIPT = re.compile(rf"(?<!\w)(?P<base>[^\W\d_]²?)_(?:{_GROUPED}|(?P<bare>[^\W_]{{1,3}}?)(?=[²ᵀ]|\b))")
_EXPONENT = re.compile(rf"(?P<base>)\^(?:{_GROUPED}|(?P<bare>[^\W_]+))")


def _set_as(tag: str, pattern: re.Pattern[str], text: str) -> str:
    return pattern.sub(lambda m: f"{m['base']}<{tag}>{m['braces'] or m['brackets'] or m['bare']}</{tag}>", text)


def on_page_content(html: str, **_: Any) -> str:
    parts = _CODE_OR_TAG.split(html)
    parts[::2] = [_set_as("sup", _EXPONENT, _set_as("sub", _SUBSCRIPT, text)) for text in parts[::2]]
    return "".join(parts)

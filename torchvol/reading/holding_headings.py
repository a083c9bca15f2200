"""What the headings of a broker's or a fund's file mean."""

import re

from torchvol.data.asset_names import CURRENCIES
from torchvol.data.vocabulary import word

_CURRENCY = "|".join(sorted(code.lower() for code in CURRENCIES))
_MONEY_UNIT = rf"(in)?({_CURRENCY}|base(currency|ccy)?)?(in)?(0{{3}}s?|thousands?|millions?|mm|mn)?"
# For each role, patterns for a heading without its spaces and punctuation. The first is the most trusted.
_PATTERNS = {
    "asset": (
        r"(holding|security|stock|issuer)?(ticker|symbol)(symbol|isin|code)?",
        r"isin|ric|asset|instrument|security|stock|code|(security)?(identifier|id)|cusip|sedol",
    ),
    "name": (r"(security|holding|company|issuer|instrument)?(name|description)|company|product|produkt|holdings?",),
    "weight": (
        r"(portfolio|fund|index)?weight(s|ing)?(in)?(pct|percent|bps?)?(of)?(nav|fund|portfolio)?|gewicht(ung)?",
        r"(pct|percent(age)?)?of(acct|account|funds?|nav|netassets|portfolio|total)(ofaccount)?|allocation",
    ),
    "value": (
        rf"(value|waarde|wert|marketvalue|mktval(ue)?|amount)(in)?({_CURRENCY}|base(currency|ccy)?)",
        rf"((market|mkt|current|position|fair)val(ue)?(marketvalue)?|marktwert|kurswert|mv){_MONEY_UNIT}",
        rf"(value|amount|exposure|money|waarde|wert|localvalue){_MONEY_UNIT}",
    ),
    "notional": (r"notional(value|amount|exposure)?",),
    "shares": (
        r"(no|numberof)?shares(held|parvalue|owned)?|(qty|quantity)(quantity|held)?|units|contracts|aantal|anzahl|stuck",
    ),
    "price": (
        rf"(last|close|closing|current|market|mark|share|unit)?price({_CURRENCY})?|last|close|closing|slotkoers",
    ),
    "currency": (r"currency|ccy|wahrung|valuta", r"(local|market|trading|price)(currency|ccy)"),
    "class": (r"asset(class|type|category)|(security|instrument)type", r"sector"),
    "side": (r"side|longshort|direction",),
    "date": (r"(asof|report|holdings?|position)?date|asof|datum",),
    # Numbers that describe a holding and are no part of its size.
    "fact": (r".*(ratio|cost|costbasis|gainloss.*|change|chng.*|coupon.*)|pe|beta|(dividend)?yield|marketcap|fxrate",),
}
SIZES = ("weight", "value", "shares")
_MULTIPLES = ((r"000s?|thousands?", 1e3), (r"millions?|mm|mn", 1e6))


def columns_by_role(header: list[str]) -> dict[str, list[int]]:
    """For each role, the positions of the headings that have it, the most trusted first."""
    words = [word(heading) for heading in header]
    found: dict[str, list[int]] = {}
    for role, patterns in _PATTERNS.items():
        for pattern in patterns:
            for at, text in enumerate(words):
                is_taken = any(at in positions for positions in found.values())
                if not is_taken and re.fullmatch(pattern, text):
                    # "Market value (%)" is a weight.
                    its_role = "weight" if role == "value" and "%" in header[at] else role
                    found.setdefault(its_role, []).append(at)
    return found


def currency_in(heading: str) -> str | None:
    """The one currency that a heading says its amounts are in."""
    if found := re.search(
        rf"({_CURRENCY}|base)(currency|ccy)?(in)?(000s?|thousands?|millions?|mm|mn)?$", word(heading)
    ):
        return "the base currency" if found[1] == "base" else found[1].upper()
    return next((sign for sign in "$€£¥" if sign in heading), None)


def multiple_in(heading: str) -> float:
    """A thousand for "Value ($000)"."""
    last_word = re.findall(r"[a-z]+|\d+s?", heading.lower())[-1:]
    return next((size for pattern, size in _MULTIPLES if any(map(re.compile(pattern).fullmatch, last_word))), 1.0)

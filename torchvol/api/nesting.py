"""Whether one built-in model is a special case of another."""

from typing import Any

from torchvol.core import DENSITIES

# For each class, those that are a special case of it. It also contains whatever they do.
_SPECIAL_CASES = {
    "ARCH": ("Constant",),
    "IGARCH": ("EWMA",),
    "GARCH": ("ARCH", "IGARCH"),
    "GJR": ("GARCH",),
    "APARCH": ("GJR",),
    "ComponentGARCH": ("GARCH",),
    "FIGARCH": ("GARCH",),
    "EGARCH": ("Constant",),
    "BetaTEGARCH": ("Constant",),
    "SV": ("Constant",),
    "MarkovSwitching": ("Constant",),
    "MSGARCH": ("GJR", "MarkovSwitching"),
    "LevelGARCH": ("CKLS",),
    "LevelSV": ("CKLS",),
    "GRS": ("LevelGARCH",),
}
# Counts that the full model needs at least as many of, with their value in a class that has no such option.
_ORDERS = {"p": 1, "q": 1, "ar": 0, "ma": 0, "regimes": 1, "factors": 1, "components": 1}
# Options that may differ only as (restricted, full). None stands for any value.
_WIDENINGS: dict[str, set[tuple[object, object]]] = {
    "dist": {(case, name) for name, density in DENSITIES.items() for case in density.special_cases},
    "mean": {("zero", "constant")},
    "variance": {("garch", "gjr")},
    "transitions": {("constant", None)},
    "noise": {("scalar", None)},
    **{name: {(False, True)} for name in ("asymmetric", "garch", "level", "intercept", "leverage", "correlated")},
    "separate_nu": {(False, True)},
    **{name: {(True, False)} for name in ("common_mean", "common_variance")},
    **{name: set() for name in ("kind", "shift", "log", "truncation", "arbitrage_free")},
}
# Options that are estimated where they are None.
_FIXED_OR_FREE = ("power", "decay")


def _contains(full: str, restricted: str) -> bool:
    return full == restricted or any(_contains(case, restricted) for case in _SPECIAL_CASES.get(full, ()))


def why_not_nested(restricted: Any, full: Any) -> str:
    """A reason, or "" if they are nested. Of a user's own classes nothing is known, so they are taken on trust."""
    if any(model._dynamics.plan.is_shared for model in (restricted, full)):
        return "a series' own likelihood is not maximized where all series share their estimates"
    if not all(type(model).__module__.startswith("torchvol.") for model in (restricted, full)):
        return ""
    small = restricted._settings
    large = full._settings
    family = type(restricted).__name__
    if not _contains(type(full).__name__, family):
        return f"{family} is no special case of {type(full).__name__}"
    if family == "GJR" and not large.get("asymmetric", True):
        return "the full model has no asymmetry"
    if family == "Constant":
        small |= {"p": 0, "q": 0}
    differing = [name for name, usual in _ORDERS.items() if small.get(name, usual) > large.get(name, usual)]
    for name, allowed in _WIDENINGS.items():
        if name in small and name in large and small[name] != large[name]:
            differing += [] if {(small[name], large[name]), (small[name], None)} & allowed else [name]
    if small.get("level") is False and large.get("level") and not large.get("intercept", True):
        differing.append("level")
    if small.get("level", True):
        differing += [name for name in _FIXED_OR_FREE if name in small and large.get(name) not in (None, small[name])]
    if small.get("in_mean") not in (None, large.get("in_mean")):
        differing.append("in_mean")
    if differing:
        name = differing[0]
        return f"the full model can't have the restricted one's {name}, {small.get(name, _ORDERS.get(name))!r}"
    for kind, names in restricted._needs.regressors.items():
        if lacking := [name for name in names if name not in full._needs.regressors.get(kind, ())]:
            return f"the full model lacks the regressor {lacking[0]!r}"
    for name, value in full._held:
        if dict(restricted._held).get(name, None if name in restricted.param_names else 0.0) != value:
            return f"only the full model holds {name} at {value:g}"
    return ""

"""Horizons and levels in words."""


def days(horizon: float) -> str:
    return "1 day" if horizon == 1 else f"{horizon:g} days"


def percent(level: float) -> str:
    """A level of 0.01 is what a desk calls the 99% figure."""
    return f"{100 * (1 - level):.6g}%"

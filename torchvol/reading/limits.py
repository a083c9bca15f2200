"""Limits on what is read. They are far above real use, and refuse a wrong file before it fills memory."""

MOST_BYTES = 4 * 2**30
MOST_COLUMNS = 200_000
MOST_CELLS = 500_000_000
MOST_FILES = 50_000


def check_limit(what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise ValueError(f"{amount:,} {what} are more than the limit of {limit:,}")

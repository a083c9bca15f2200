"""What was asked of the reader, and what it has to tell about a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torchvol.errors import argument, check_choice

KINDS = ("prices", "returns", "rates", "yields")


@dataclass(frozen=True)
class Request:
    """The options of `read`. The copies made for each `file` share one record of `notes` and `left_out`."""

    kind: str | None = None
    column: Sequence[str | int] = ()
    date_column: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    table: str | int | None = None
    maturities: Sequence[float] | None = None
    # Of each quote, in place of its price: "open", "high", "low" or "close".
    quote_field: str | None = None
    file: str = ""
    notes: dict[str, None] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, (None, *KINDS))
        check_choice("dayfirst", self.dayfirst, (None, True, False))
        check_choice("decimal", self.decimal, (None, ".", ","))
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"{argument('delimiter', quoted=False)} must be one character, not {self.delimiter!r}")

    def note(self, text: str) -> None:
        self.notes[text] = None

"""Writes the text of one LLVM function whose values are vectors with an element for each lane."""

import contextlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from torchvol.engine.program import as_single


class Format(NamedTuple):
    """A floating-point type: its name in LLVM, its size, and the layout of its bits."""

    name: str
    bits: int
    fraction_bits: int
    bias: int


DOUBLE = Format("double", 64, 52, 1023)
SINGLE = Format("float", 32, 23, 127)


@dataclass
class Text:
    """The function so far."""

    lines: list[str] = field(default_factory=list)
    declarations: dict[str, None] = field(default_factory=dict)
    block: str = "entry"
    names: int = 0
    # `contract` allows fused multiply-add and nothing else, so NaN and infinity keep their meaning.
    flags: str = "contract"


class Assembler:
    """Its arithmetic is in one format. Assemblers of both formats can write to one text."""

    def __init__(self, text: Text, width: int, format: Format) -> None:
        self.text = text
        self.width = width
        self.format = format
        self.floats = f"<{width} x {format.name}>"
        self.integers = f"<{width} x i{format.bits}>"
        self.masks = f"<{width} x i1>"
        self.vector_bytes = width * format.bits // 8

    def name(self) -> str:
        self.text.names += 1
        return f"v{self.text.names}"

    def do(self, instruction: str) -> None:
        self.text.lines.append(instruction)

    def let(self, instruction: str) -> str:
        register = f"%{self.name()}"
        self.text.lines.append(f"{register} = {instruction}")
        return register

    def declare(self, function: str) -> None:
        self.text.declarations[f"declare {function}"] = None

    def begin(self, block: str) -> None:
        self.text.lines.append(f"{block}:")
        self.text.block = block

    def _repeated(self, element: str) -> str:
        return f"<{', '.join([element] * self.width)}>"

    def number(self, value: float) -> str:
        # LLVM spells a float too by the bits of the equal double.
        value = as_single(value) if self.format is SINGLE else value
        return self._repeated(f"{self.format.name} 0x{struct.pack('>d', value).hex()}")

    def integer(self, value: int) -> str:
        return self._repeated(f"i{self.format.bits} {value}")

    def truth(self, value: bool) -> str:
        return self._repeated(f"i1 {int(value)}")

    def arithmetic(self, op: str, left: str, right: str) -> str:
        return self.let(f"f{op} {self.text.flags} {self.floats} {left}, {right}")

    def bitwise(self, op: str, left: str, right: int) -> str:
        return self.let(f"{op} {self.integers} {left}, {self.integer(right)}")

    def compare(self, test: str, left: str, right: str) -> str:
        return self.let(f"fcmp {test} {self.floats} {left}, {right}")

    def select(self, mask: str, if_true: str, if_false: str) -> str:
        return self.let(f"select {self.masks} {mask}, {self.floats} {if_true}, {self.floats} {if_false}")

    def bits_of(self, value: str) -> str:
        return self.let(f"bitcast {self.floats} {value} to {self.integers}")

    def from_bits(self, bits: str) -> str:
        return self.let(f"bitcast {self.integers} {bits} to {self.floats}")

    def converted(self, value: str, source: "Assembler") -> str:
        """A vector of the source's format, in this one."""
        if source.format is self.format:
            return value
        return self.let(f"{'fptrunc' if self.format is SINGLE else 'fpext'} {source.floats} {value} to {self.floats}")

    def call(self, function: str, kind: str, *arguments: str) -> str:
        """Call a function whose arguments and result all have the type `kind`."""
        self.declare(f"{kind} @{function}({', '.join([kind] * len(arguments))})")
        return self.let(f"call {kind} @{function}({', '.join(f'{kind} {value}' for value in arguments)})")

    def intrinsic(self, name: str, value: str) -> str:
        return self.call(f"llvm.{name}.v{self.width}f{self.format.bits}", self.floats, value)

    def pack(self, scalars: list[str], kind: str = "") -> str:
        kind = kind or self.format.name
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.let(f"insertelement <{self.width} x {kind}> {vector}, {kind} {scalar}, i32 {lane}")
        return vector

    def unpack(self, vector: str) -> list[str]:
        return [self.let(f"extractelement {self.floats} {vector}, i32 {lane}") for lane in range(self.width)]

    def from_indices(self, indices: list[str]) -> str:
        """A vector of floats from a 64-bit integer for each lane."""
        return self.let(f"sitofp <{self.width} x i64> {self.pack(indices, 'i64')} to {self.floats}")

    def repeated_index(self, index: str) -> str:
        """A 64-bit integer as a float in every lane."""
        return self.pack([self.let(f"sitofp i64 {index} to {self.format.name}")] * self.width)

    def index(self, op: str, left: str | int, right: str | int) -> str:
        """Arithmetic on single 64-bit integers."""
        if op in ("smin", "smax"):
            return self.call(f"llvm.{op}.i64", "i64", str(left), str(right))
        return self.let(f"{op} i64 {left}, {right}")

    def address(self, kind: str, base: str, count: str | int) -> str:
        """So many values of this type on from the base."""
        return self.let(f"getelementptr {kind}, ptr {base}, i64 {count}")

    def load(self, kind: str, base: str, count: str | int) -> str:
        return self.let(f"load {kind}, ptr {self.address(kind, base, count)}, align 4")

    def store(self, kind: str, value: str, base: str, count: str | int) -> None:
        self.do(f"store {kind} {value}, ptr {self.address(kind, base, count)}, align 4")

    @contextlib.contextmanager
    def loop(self, count: str | int, carried: list[str] | None = None) -> Iterator[tuple[str, list[str]]]:
        """Repeat the body, which gets the counter and the carried vectors.

        The body puts the next values into `carried`, and the loop leaves the last ones there.
        """
        carried = [] if carried is None else carried
        text = self.text
        before = text.block
        initial = list(carried)
        head = self.name()
        body = self.name()
        done = self.name()
        counter = f"%{self.name()}"
        current = [f"%{self.name()}" for _ in carried]
        self.do(f"br label %{head}")
        self.begin(head)
        place_of_phis = len(text.lines)
        self.do(f"br i1 {self.let(f'icmp slt i64 {counter}, {count}')}, label %{body}, label %{done}")
        self.begin(body)
        yield counter, current
        phis = [(counter, "i64", "0", self.index("add", counter, 1))]
        phis += zip(current, [self.floats] * len(current), initial, carried, strict=True)
        text.lines[place_of_phis:place_of_phis] = [
            f"{now} = phi {kind} [{first}, %{before}], [{later}, %{text.block}]" for now, kind, first, later in phis
        ]
        self.do(f"br label %{head}")
        self.begin(done)
        carried[:] = current

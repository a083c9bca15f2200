"""Writes the text of one LLVM function whose values are vectors with an element for each lane."""

import contextlib
import struct
from collections.abc import Iterator


class Assembler:
    def __init__(self, width: int) -> None:
        self.width = width
        self.floats, self.integers, self.masks = (f"<{width} x {kind}>" for kind in ("double", "i64", "i1"))
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.block = "entry"
        self._names = 0

    def name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def do(self, instruction: str) -> None:
        self.lines.append(f"  {instruction}")

    def let(self, instruction: str) -> str:
        register = f"%{self.name()}"
        self.do(f"{register} = {instruction}")
        return register

    def begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def _repeated(self, element: str) -> str:
        return f"<{', '.join([element] * self.width)}>"

    def number(self, value: float) -> str:
        return self._repeated(f"double 0x{struct.pack('>d', value).hex()}")

    def integer(self, value: int) -> str:
        return self._repeated(f"i64 {value}")

    def truth(self, value: bool) -> str:
        return self._repeated(f"i1 {int(value)}")

    def arithmetic(self, op: str, left: str, right: str) -> str:
        # `contract` allows fused multiply-add and nothing else, so NaN and infinity keep their meaning.
        return self.let(f"f{op} contract {self.floats} {left}, {right}")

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

    def call(self, function: str, kind: str, *arguments: str) -> str:
        """Call a function whose arguments and result all have the type `kind`."""
        self.declarations[f"declare {kind} @{function}({', '.join([kind] * len(arguments))})"] = None
        return self.let(f"call {kind} @{function}({', '.join(f'{kind} {value}' for value in arguments)})")

    def pack(self, scalars: list[str], kind: str = "double") -> str:
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.let(f"insertelement <{self.width} x {kind}> {vector}, {kind} {scalar}, i32 {lane}")
        return vector

    def unpack(self, vector: str) -> list[str]:
        return [self.let(f"extractelement {self.floats} {vector}, i32 {lane}") for lane in range(self.width)]

    def index(self, op: str, left: str | int, right: str | int) -> str:
        """Arithmetic on single 64-bit integers."""
        if op in ("smin", "smax"):
            return self.call(f"llvm.{op}.i64", "i64", str(left), str(right))
        return self.let(f"{op} i64 {left}, {right}")

    def address(self, base: str, words: str | int) -> str:
        return self.let(f"getelementptr double, ptr {base}, i64 {words}")

    def load(self, kind: str, base: str, words: str | int) -> str:
        return self.let(f"load {kind}, ptr {self.address(base, words)}, align 8")

    def store(self, kind: str, value: str, base: str, words: str | int) -> None:
        self.do(f"store {kind} {value}, ptr {self.address(base, words)}, align 8")

    @contextlib.contextmanager
    def loop(self, count: str | int, carried: list[str] | None = None) -> Iterator[tuple[str, list[str]]]:
        """Repeat the body, which gets the counter and the carried vectors.

        The body puts the next values into `carried`, and the loop leaves the last ones there.
        """
        carried = [] if carried is None else carried
        before, initial = self.block, list(carried)
        head, body, done = self.name(), self.name(), self.name()
        counter, current = f"%{self.name()}", [f"%{self.name()}" for _ in carried]
        self.do(f"br label %{head}")
        self.begin(head)
        place_of_phis = len(self.lines)
        self.do(f"br i1 {self.let(f'icmp slt i64 {counter}, {count}')}, label %{body}, label %{done}")
        self.begin(body)
        yield counter, current
        phis = [(counter, "i64", "0", self.index("add", counter, 1))]
        phis += zip(current, [self.floats] * len(current), initial, carried, strict=True)
        self.lines[place_of_phis:place_of_phis] = [
            f"  {now} = phi {kind} [{first}, %{before}], [{later}, %{self.block}]" for now, kind, first, later in phis
        ]
        self.do(f"br label %{head}")
        self.begin(done)
        carried[:] = current

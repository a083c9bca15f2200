"""Writes programs as the source of one Triton function, `kernel`. Several programs are a cycle.

Lanes `first` to `stop` - 1 of `lanes` are computed. The tape is (steps, saved values, stop - first), so
neighbouring threads touch neighbouring memory.
"""

import math
import re
import struct
from collections.abc import Iterable, Sequence

from torchvol.engine import scalar_math
from torchvol.engine.graph import Node, ancestors
from torchvol.engine.program import Program, Sweep, flat

BLOCK = 64

# The programs of a cycle keep their numbered names apart by a prefix.
_PREFIXES = ("", *(f"{letter}_" for letter in "bcdefghijklmnop"))
_OWN_NAME = re.compile(r"(?<![\w.])[a-z]+\d")

_BITS = "{0}.to(tl.int64, bitcast=True)"
_EXPONENT = f"(({_BITS} >> 52) - 1023)"
_EXPRESSIONS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|"}.items()},
    **{op: f"{{0}} {sign} {{1}}" for op, sign in {"lt": "<", "le": "<=", "eq": "=="}.items()},
    **{op: f"tl.{op}({{0}})" for op in ("abs", "sqrt", "exp", "log", "floor", "erf", "sin", "cos")},
    "neg": "-{0}",
    "not": "{0} == 0",
    "reciprocal": "1 / {0}",
    "tan": "tl.sin({0}) / tl.cos({0})",
    "select": "tl.where({0}, {1}, {2})",
    "mantissa": f"(({_BITS} & {(1 << 52) - 1}) | {1023 << 52}).to(tl.float64, bitcast=True)",
    "exponent": f"tl.where(tl.abs({_EXPONENT}) > 1022, {{0}} * 0 / ({{0}} * 0), {_EXPONENT}.to(tl.float64))",
}
# Triton's own language lacks these, so they are built from the other primitives.
_EXPANSIONS = {"lgamma": scalar_math.lgamma, "erfc": scalar_math.erfc}


# Triton's compiler takes minutes over hundreds of plain loads and stores, so all floats bypass them.
# `recall` reads what the kernel wrote, so it keeps its place among the stores. Spare threads repeat the last
# lane, so a store needs no mask. The interpreter uses tl.load and tl.store.
RAW_ACCESS = """
def fetch(pointer):
    return tl.inline_asm_elementwise("ld.global.f64 $0, [$1];", "=d,l", [pointer.to(tl.int64)], tl.float64, True, 1)

def recall(pointer):
    return tl.inline_asm_elementwise("ld.global.f64 $0, [$1];", "=d,l", [pointer.to(tl.int64)], tl.float64, False, 1)

def put(pointer, value):
    address = pointer.to(tl.int64)
    tl.inline_asm_elementwise("st.global.f64 [$1], $2; mov.u32 $0, 0;", "=r,l,d", [address, value], tl.int32, False, 1)

def larger(one, other):
    return tl.maximum(one, other)
"""


def signature(*programs: Program) -> dict[str, str]:
    """The kernel's arguments in order, with their Triton types."""
    types = dict.fromkeys(("first", "stop", "lanes", "steps"), "i64")
    types |= dict.fromkeys(("tape", "going"), "*fp64") | dict.fromkeys(("columns", "starts", "lengths"), "*i64")
    for prefix, program in zip(_PREFIXES, programs, strict=False):
        types |= {f"{prefix}input{number}": "*fp64" for number in range(len(program.inputs))}
        for stream in (f"{prefix}stream{number}" for number in range(len(program.windowed))):
            types |= {stream: "*fp64"} | {f"{stream}_{axis}": "i64" for axis in ("row", "column", "element")}
        types |= {f"{prefix}result{number}": "*fp64" for number in range(len(program.results))}
        types |= {f"{prefix}output{number}": "*fp64" for number in range(len(program.outputs))}
    return types


def emit_source(*programs: Program) -> str:
    # Unless told, Triton passes a small integer in 32 bits, and its products overflow.
    arguments = (f"{name}: tl.int64" if kind == "i64" else name for name, kind in signature(*programs).items())
    lane = f"lane = tl.minimum(first + tl.program_id(0).to(tl.int64) * {BLOCK} + tl.arange(0, {BLOCK}), stop - 1)"
    body = _Emitter(programs[0], "", in_cycle=False).emit() if len(programs) == 1 else _cycle(programs)
    return "\n    ".join([f"def kernel({', '.join(arguments)}):", lane, *body]) + "\n"


def _cycle(programs: Sequence[Program]) -> list[str]:
    """A thread whose lane is done repeats a lane that is not, as spare threads do."""
    ask = ["goes = recall(going + lane) > 0", "leader = tl.reduce(tl.where(goes, lane, -1), 0, larger)"]
    body = ["lane = tl.where(goes, lane, leader)"]
    for prefix, program in zip(_PREFIXES, programs, strict=False):
        body += _Emitter(program, prefix, in_cycle=True).emit()
    return [*ask, "while leader >= 0:", *(f"    {line}" for line in (*body, *ask))]


class _Emitter:
    def __init__(self, program: Program, prefix: str, *, in_cycle: bool) -> None:
        self.program, self.prefix, self.in_cycle = program, prefix, in_cycle
        self.read = "recall" if in_cycle else "fetch"
        self.lines: list[str] = []
        self.depth = 0
        self.known: set[Node] = set()
        self.outputs_written = 0

    def write(self, line: str) -> None:
        self.lines.append("    " * self.depth + _OWN_NAME.sub(rf"{self.prefix}\g<0>", line))

    def emit(self) -> list[str]:
        program = self.program
        if program.sweeps:
            self.write("length = tl.load(lengths + lane)")
        for number, windowed in enumerate(program.windowed):
            column = "tl.load(columns + lane)" if windowed else "lane"
            # An empty window may start past the last row, so it reads row 0.
            start = f" + tl.where(length > 0, tl.load(starts + lane), 0) * stream{number}_row" if windowed else ""
            self.write(f"origin{number} = stream{number} + {column} * stream{number}_column{start}")
        for number, sweep in enumerate(program.sweeps):
            self._sweep(sweep, number)
        self._compute(flat(program.results), 0)
        # In a cycle results replace inputs, which a thread that repeats the lane may have yet to read.
        barrier = ["tl.debug_barrier()"] * self.in_cycle
        self.lines += barrier
        for number, result in enumerate(program.results):
            for element, node in enumerate(result.flat):
                self.write(f"put(result{number} + lane * {result.size} + {element}, {_name(node, 0)})")
        return self.lines + barrier

    def _compute(self, roots: Iterable[Node], sweep: int) -> None:
        """Define the roots and all they need that is not yet defined."""
        for node in ancestors(roots, lambda node: () if node in self.known else node.args):
            if node not in self.known:
                self.write(f"{_name(node, sweep)} = {self._expression(node, sweep)}")
                self.known.add(node)

    def _expression(self, node: Node, sweep: int) -> str:
        if node.op == "constant" and node.is_condition:
            return "lane >= 0" if node.value else "lane < 0"
        if node.op == "constant":
            # A literal would be rounded to float32, so the constant goes in by its bits.
            bits = struct.unpack("q", struct.pack("d", node.value))[0]
            return f"tl.full([{BLOCK}], {bits}, tl.int64).to(tl.float64, bitcast=True)"
        if node.op == "input":
            number, element = node.value
            return f"{self.read}(input{number} + lane * {math.prod(self.program.inputs[number])} + {element})"
        if node.op == "stream":
            number, element = node.value
            return f"{self.read}(origin{number} + row{sweep} * stream{number}_row + {element} * stream{number}_element)"
        if node.op in _EXPANSIONS:
            expanded = _EXPANSIONS[node.op](*node.args)
            self._compute([expanded], sweep)
            return _name(expanded, sweep)
        return _EXPRESSIONS[node.op].format(*(_name(arg, sweep) for arg in node.args))

    def _sweep(self, sweep: Sweep, number: int) -> None:
        self._compute(
            [*(v.initial for v in sweep.variables), *(node for node in sweep.needs() if not node.varying)], number
        )
        for variable in sweep.variables:
            self.write(f"{_name(variable.final, number)} = {_name(variable.initial, number)}")
        outside = set(self.known)
        self.write(f"count{number} = tl.full([], 0, tl.int64)")
        self.write(f"while count{number} < steps:")
        self.depth += 1
        self.write(f"time{number} = {f'steps - 1 - count{number}' if sweep.reverse else f'count{number}'}")
        self.write(f"active{number} = time{number} < length")
        self.write(f"row{number} = tl.maximum(tl.minimum(time{number}, length - 1), 0)")
        for variable in sweep.variables:
            self.write(f"{_name(variable.current, number)} = {_name(variable.final, number)}")
        for node, cell in self._tape(sweep.restores, number):
            self.write(f"{_name(node, number)} = recall({cell})")
        self.known |= {*sweep.restores, *(variable.current for variable in sweep.variables)}
        self._compute(
            [*(variable.following for variable in sweep.variables), *sweep.saves, *flat(sweep.outputs)], number
        )
        for node, cell in self._tape(sweep.saves, number):
            self.write(f"put({cell}, {_name(node, number)})")
        for output in sweep.outputs:
            for element, node in enumerate(output.flat):
                cell = f"output{self.outputs_written} + (time{number} * lanes + lane) * {output.size} + {element}"
                self.write(f"put({cell}, tl.where(active{number}, {_name(node, number)}, 0.0))")
            self.outputs_written += 1
        for variable in sweep.variables:
            following, current = _name(variable.following, number), _name(variable.current, number)
            self.write(f"{_name(variable.final, number)} = tl.where(active{number}, {following}, {current})")
        self.write(f"count{number} += 1")
        self.depth -= 1
        # Another thread may hold this lane's copy of the tape when the block is spread over several.
        self.write("tl.debug_barrier()")
        self.known = outside | {variable.final for variable in sweep.variables}

    def _tape(self, nodes: Sequence[Node], sweep: int) -> list[tuple[Node, str]]:
        return [
            (node, f"tape + (time{sweep} * {len(nodes)} + {slot}) * (stop - first) + lane - first")
            for slot, node in enumerate(nodes)
        ]


def _name(node: Node, sweep: int) -> str:
    """A varying node has a name of its own in each sweep, since Triton scopes names to their loop."""
    return f"s{sweep}_{node.index}" if node.varying else f"v{node.index}"

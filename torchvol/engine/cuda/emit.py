"""Writes programs as the source of one Triton function, `kernel`. Several programs are a cycle.

Lanes `first` to `stop` - 1 of `lanes` are computed, each by a thread. Where the first program is grouped, a lane has a
whole block of threads, which share its members. A tape is (steps, saved values, threads), so that neighbouring threads
touch neighbouring memory.
"""

import re
import struct
from collections.abc import Iterable, Sequence

from torchvol.engine import scalar_math
from torchvol.engine.graph import Node, ancestors
from torchvol.engine.program import Precision, Program, Sweep, as_single, flat

BLOCK = 64

# The programs of a cycle keep their numbered names apart by a prefix.
_PREFIXES = ("", *(f"{letter}_" for letter in "bcdefghijklmnop"))
_OWN_NAME = re.compile(r"(?<![\w.])[a-z]+\d")

_EXPRESSIONS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|"}.items()},
    **{op: f"{{0}} {sign} {{1}}" for op, sign in {"lt": "<", "le": "<=", "eq": "=="}.items()},
    **{op: f"tl.{op}({{0}})" for op in ("abs", "sqrt", "exp", "log", "floor", "erf", "sin", "cos")},
    "div": "{0} / {1}",
    "neg": "-{0}",
    "not": "{0} == 0",
    "reciprocal": "1 / {0}",
    "tan": "tl.sin({0}) / tl.cos({0})",
    "select": "tl.where({0}, {1}, {2})",
}
# Triton's own language lacks these, so they are built from the other primitives.
_EXPANSIONS = {"lgamma": scalar_math.lgamma, "erfc": scalar_math.erfc}


def _from_bits(size: int, fraction_bits: int, bias: int) -> dict[str, str]:
    """The expressions that depend on a float's layout."""
    bits = f"{{0}}.to(tl.int{size}, bitcast=True)"
    exponent = f"(({bits} >> {fraction_bits}) - {bias})"
    mantissa = f"(({bits} & {(1 << fraction_bits) - 1}) | {bias << fraction_bits})"
    return {
        "mantissa": f"{mantissa}.to(tl.float{size}, bitcast=True)",
        "exponent": f"tl.where(tl.abs({exponent}) >= {bias}, {{0}} * 0 / ({{0}} * 0), {exponent}.to(tl.float{size}))",
    }


_OF_DOUBLES = _from_bits(64, 52, 1023)
_OF_SINGLES = _from_bits(32, 23, 127)

# Triton's compiler takes minutes over hundreds of plain loads and stores, so all floats bypass them.
# `recall` reads what the kernel wrote, so it keeps its place among the stores. Spare threads repeat the last
# lane, so a store needs no mask. The interpreter uses tl.load and tl.store.
_RAW_ACCESS = """
def fetch{suffix}(pointer):
    address = pointer.to(tl.int64)
    return tl.inline_asm_elementwise("ld.global.f{size} $0, [$1];", "={kind},l", [address], tl.float{size}, True, 1)

def recall{suffix}(pointer):
    address = pointer.to(tl.int64)
    return tl.inline_asm_elementwise("ld.global.f{size} $0, [$1];", "={kind},l", [address], tl.float{size}, False, 1)

def put{suffix}(pointer, value):
    given = [pointer.to(tl.int64), value]
    tl.inline_asm_elementwise("st.global.f{size} [$1], $2; mov.u32 $0, 0;", "=r,l,{kind}", given, tl.int32, False, 1)
"""
HELPERS = (
    _RAW_ACCESS.format(suffix="", size=64, kind="d")
    + _RAW_ACCESS.format(suffix="_single", size=32, kind="f")
    + """
def larger(one, other):
    return tl.maximum(one, other)

def plus(one, other):
    return one + other
"""
)


def signature(*programs: Program) -> dict[str, str]:
    """The kernel's arguments in order, with their Triton types."""
    types = dict.fromkeys(("first", "stop", "lanes"), "i64")
    types |= {"tape": "*fp64", "single_tape": "*fp32", "going": "*fp64"}
    types |= dict.fromkeys(("columns", "starts", "lengths"), "*i64")
    for prefix, program in zip(_PREFIXES, programs, strict=False):
        for number in range(len(program.inputs)):
            types |= {f"{prefix}input{number}": "*fp64", f"{prefix}input{number}_row": "i64"}
        if program.grouped:
            types |= {"members": "*i64", "members_row": "i64"}
        for stream in (f"{prefix}stream{number}" for number in range(len(program.windowed))):
            types[stream] = "*fp64" if program.precision is Precision.DOUBLE else "*fp32"
            types |= {f"{stream}_{axis}": "i64" for axis in ("row", "column", "element")}
        for number in range(len(program.results)):
            types |= {f"{prefix}result{number}": "*fp64", f"{prefix}result{number}_row": "i64"}
        types |= {f"{prefix}output{number}": "*fp64" for number in range(len(program.outputs))}
    return types


def emit_source(*programs: Program) -> str:
    # Unless told, Triton passes a small integer in 32 bits, and its products overflow.
    arguments = (f"{name}: tl.int64" if kind == "i64" else name for name, kind in signature(*programs).items())
    lines = [
        f"thread = tl.program_id(0).to(tl.int64) * {BLOCK} + tl.arange(0, {BLOCK})",
        f"threads = tl.num_programs(0).to(tl.int64) * {BLOCK}",
        f"lane = first + thread // {BLOCK}" if programs[0].grouped else "lane = tl.minimum(first + thread, stop - 1)",
    ]
    lines += _Emitter(programs[0], "", in_cycle=False).emit() if len(programs) == 1 else _cycle(programs)
    return "\n    ".join([f"def kernel({', '.join(arguments)}):", *lines]) + "\n"


def _cycle(programs: Sequence[Program]) -> list[str]:
    """A thread whose lane is done repeats a lane that is not, as spare threads do."""
    ask = ["goes = recall(going + lane) > 0", "leader = tl.reduce(tl.where(goes, lane, -1), 0, larger)"]
    body = ["lane = tl.where(goes, lane, leader)"]
    for prefix, program in zip(_PREFIXES, programs, strict=False):
        body += _Emitter(program, prefix, in_cycle=True).emit()
    return [*ask, "while leader >= 0:", *(f"    {line}" for line in (*body, *ask))]


class _Emitter:
    def __init__(self, program: Program, prefix: str, *, in_cycle: bool) -> None:
        self.program = program
        self.prefix = prefix
        self.in_cycle = in_cycle
        self.read = "recall" if in_cycle else "fetch"
        # Whose row of the inputs and the windows a thread reads.
        self.own = "member" if program.grouped else "lane"
        self.lines: list[str] = []
        self.depth = 0
        self.known: set[Node] = set()
        self.outputs_written = 0
        self.sweep: Sweep | None = None
        self.number = 0

    def write(self, line: str) -> None:
        self.lines.append("    " * self.depth + _OWN_NAME.sub(rf"{self.prefix}\g<0>", line))

    def emit(self) -> list[str]:
        program = self.program
        results = flat(program.results)
        if program.grouped:
            values = self._sum_over_members(results)
        else:
            self._body()
            values = [self._operand(node) for node in results]
        # In a cycle results replace inputs, which a thread that repeats the lane may have yet to read.
        self._barrier()
        remaining = iter(values)
        for number, result in enumerate(program.results):
            for element in range(result.size):
                value = next(remaining) + (".to(tl.float64)" if program.is_single(None) else "")
                self.write(f"put(result{number} + lane * result{number}_row + {element}, {value})")
        self._barrier()
        return self.lines

    def _barrier(self) -> None:
        if self.in_cycle:
            self.write("tl.debug_barrier()")

    def _sum_over_members(self, results: Sequence[Node]) -> list[str]:
        zeros = f"tl.full([{BLOCK}], 0, tl.float64)"
        self.write("head = tl.load(members + lane * members_row)")
        self.write("size = tl.reduce(tl.load(members + lane * members_row + 1), 0, larger)")
        for number in range(len(results)):
            self.write(f"total{number} = {zeros}")
        self.write("done = tl.full([], 0, tl.int64)")
        self.write("while done < size:")
        self.depth += 1
        self.write(f"place = done + tl.arange(0, {BLOCK})")
        self.write("member = head + tl.minimum(place, size - 1)")
        self._body()
        for number, node in enumerate(results):
            self.write(f"total{number} += tl.where(place < size, {self._operand(node)}, 0.0)")
        self.write(f"done += {BLOCK}")
        self.depth -= 1
        return [f"({zeros} + tl.reduce(total{number}, 0, plus))" for number in range(len(results))]

    def _body(self) -> None:
        program = self.program
        if program.data_sweeps:
            self.write(f"length = tl.load(lengths + {self.own})")
            self.write("steps = tl.reduce(length, 0, larger)")
        for number, windowed in enumerate(program.windowed):
            origin = f"stream{number} + lane * stream{number}_column"
            if windowed:
                # An empty window may start past the last row, so it reads row 0.
                start = f"tl.where(length > 0, tl.load(starts + {self.own}), 0) * stream{number}_row"
                origin = f"stream{number} + tl.load(columns + {self.own}) * stream{number}_column + {start}"
            self.write(f"origin{number} = {origin}")
        for self.number, sweep in enumerate(program.sweeps):
            self._sweep(sweep)
        self._compute(flat(program.results))

    def _name(self, node: Node) -> str:
        """A varying node has a name of its own in each sweep, since Triton scopes names to their loop."""
        return f"s{self.number}_{node.index}" if node.varying else f"v{node.index}"

    def _operand(self, node: Node) -> str:
        """The node in the format of the place that is being written. The compiler lifts a conversion out of a loop."""
        is_single = self.program.is_single(self.sweep)
        if node.varying or node.is_condition or is_single == self.program.is_single(None):
            return self._name(node)
        return _constant(node.value, is_single) if node.op == "constant" else f"{self._name(node)}.to(tl.float32)"

    def _compute(self, roots: Iterable[Node]) -> None:
        """Define the roots and all they need that is not yet defined."""
        for node in ancestors(roots, lambda node: () if node in self.known else node.args):
            if node not in self.known:
                self.write(f"{self._name(node)} = {self._expression(node)}")
                self.known.add(node)

    def _expression(self, node: Node) -> str:
        is_single = self.program.is_single(self.sweep if node.varying else None)
        if node.op == "constant" and node.is_condition:
            return "lane >= 0" if node.value else "lane < 0"
        if node.op == "constant":
            return _constant(node.value, is_single)
        if node.op == "input":
            number, element = node.value
            value = f"{self.read}(input{number} + {self.own if number else 'lane'} * input{number}_row + {element})"
            return f"{value}.to(tl.float32)" if is_single else value
        if node.op == "stream":
            number, element = node.value
            cell = f"origin{number} + row{self.number} * stream{number}_row + {element} * stream{number}_element"
            return f"{self.read}{_suffix(is_single)}({cell})"
        if node.op == "counter":
            return f"{_constant(0.0, is_single)} + time{self.number}.to(tl.float{32 if is_single else 64})"
        if node.op in _EXPANSIONS:
            expanded = _EXPANSIONS[node.op](*node.args)
            self._compute([expanded])
            return self._name(expanded)
        pattern = _EXPRESSIONS.get(node.op) or (_OF_SINGLES if is_single else _OF_DOUBLES)[node.op]
        return pattern.format(*map(self._operand if node.varying else self._name, node.args))

    def _sweep(self, sweep: Sweep) -> None:
        number = self.number
        is_single = self.program.is_single(sweep)
        variables = sweep.variables
        self._compute([*(v.initial for v in variables), *(node for node in sweep.needs() if not node.varying)])
        self.sweep = sweep
        for variable in variables:
            self.write(f"carried{variable.final.index} = {self._operand(variable.initial)}")
        outside = set(self.known)
        steps = "steps" if sweep.count is None else str(sweep.count)
        self.write(f"count{number} = tl.full([], 0, tl.int64)")
        self.write(f"while count{number} < {steps}:")
        self.depth += 1
        self.write(f"time{number} = {f'{steps} - 1 - count{number}' if sweep.reverse else f'count{number}'}")
        if sweep.count is None:
            self.write(f"active{number} = time{number} < length")
            self.write(f"row{number} = tl.maximum(tl.minimum(time{number}, length - 1), 0)")
        for variable in variables:
            self.write(f"{self._name(variable.current)} = carried{variable.final.index}")
        for node, cell in self._tape(sweep, sweep.restores):
            self.write(f"{self._name(node)} = recall{_suffix(is_single)}({cell})")
        self.known |= {*sweep.restores, *(variable.current for variable in variables)}
        self._compute([*(variable.following for variable in variables), *sweep.saves, *flat(sweep.outputs)])
        for node, cell in self._tape(sweep, sweep.saves):
            self.write(f"put{_suffix(is_single)}({cell}, {self._name(node)})")
        for output in sweep.outputs:
            for element, node in enumerate(output.flat):
                cell = f"output{self.outputs_written} + (time{number} * lanes + lane) * {output.size} + {element}"
                self.write(f"put({cell}, tl.where(active{number}, {self._operand(node)}, 0.0).to(tl.float64))")
            self.outputs_written += 1
        for variable in variables:
            following = self._operand(variable.following)
            if sweep.count is None:
                following = f"tl.where(active{number}, {following}, {self._name(variable.current)})"
            self.write(f"carried{variable.final.index} = {following}")
        self.write(f"count{number} += 1")
        self.depth -= 1
        # Another thread may hold this lane's copy of the tape when the block is spread over several.
        self.write("tl.debug_barrier()")
        self.sweep = None
        outer_type = "tl.float32" if self.program.is_single(None) else "tl.float64"
        for variable in variables:
            self.write(f"{self._name(variable.final)} = carried{variable.final.index}.to({outer_type})")
        self.known = outside | {variable.final for variable in variables}

    def _tape(self, sweep: Sweep, nodes: Sequence[Node]) -> list[tuple[Node, str]]:
        is_single = self.program.is_single(sweep)
        tape = "single_tape" if is_single else "tape"
        offset = 0 if is_single else self.program.tape_offset(sweep)
        return [
            (node, f"{tape} + (time{self.number} * {len(nodes)} + {offset + slot}) * threads + thread")
            for slot, node in enumerate(nodes)
        ]


def _suffix(is_single: bool) -> str:
    return "_single" if is_single else ""


def _constant(value: float, is_single: bool) -> str:
    """A literal would be rounded to float32, so the constant goes in by its bits."""
    if is_single:
        (bits,) = struct.unpack("i", struct.pack("f", as_single(value)))
        return f"tl.full([{BLOCK}], {bits}, tl.int32).to(tl.float32, bitcast=True)"
    (bits,) = struct.unpack("q", struct.pack("d", value))
    return f"tl.full([{BLOCK}], {bits}, tl.int64).to(tl.float64, bitcast=True)"

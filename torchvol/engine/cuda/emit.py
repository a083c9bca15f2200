"""Writes programs as one CUDA C function, with a thread for each lane. Two programs are a cycle.

A launch computes the lanes `first` to `stop` - 1, or those at these places of the list `live`. In a cycle each lane
runs an objective and a step in turn while its `going` is positive, at most `trips` times. Where the first program is
grouped, a lane has a whole block of threads, which share its members.

The source includes no header and has no assembly, so the tests can also build it for a CPU.
"""

import collections
import contextlib
import functools
import itertools
import math
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence

from torchvol.engine import scalar_math
from torchvol.engine.graph import Node, ancestors
from torchvol.engine.program import SINGLE_EXP_RANGE, Precision, Program, Sweep, as_single, flat

NAME = "torchvol_kernel"
# Threads in a block.
BLOCK = 64
# A step of fewer nodes than this is over before memory answers, so its loop loads the data of several rows ahead.
_SMALL_STEP = 150
_ROWS_AHEAD = 4
# A larger step loads one row ahead, unless that would take more registers than this.
_MOST_LOADED_AHEAD = 24

# The results of a cycle's step replace its inputs from this one on. Those before are the value and the gradient.
_FIRST_REPLACED = 2

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "lt": "<", "le": "<=", "eq": "=="}
# C++ picks each function's float or double version by its argument.
_EXPRESSIONS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in _OPERATORS.items()},
    **{op: f"{op}({{0}})" for op in ("sqrt", "log", "floor", "erf", "erfc", "sin", "cos", "tan")},
    **{op: f"{op}({{0}})" for op in ("mantissa", "exponent")},
    "abs": "fabs({0})",
    "exp": "exponential({0})",
    "lgamma": "log_gamma({0})",
    "neg": "-{0}",
    "not": "!{0}",
    "reciprocal": "1 / {0}",
    "select": "{0} ? {1} : {2}",
}

_PRELUDE = f"""\
typedef long long i64;
#define INLINE static __device__ __forceinline__

// A positive normal number is mantissa * 2^exponent, with a mantissa from 1 to 2. Any other has the exponent NaN.
INLINE float mantissa(float x) {{ return __int_as_float((__float_as_int(x) & 0x7fffff) | 0x3f800000); }}
INLINE double mantissa(double x) {{
  return __longlong_as_double((__double_as_longlong(x) & 0xfffffffffffffLL) | 0x3ff0000000000000LL);
}}
INLINE float exponent(float x) {{
  const int n = (__float_as_int(x) >> 23) - 127;
  return -126 <= n && n <= 126 ? (float)n : __int_as_float(0x7fc00000);
}}
INLINE double exponent(double x) {{
  const int n = (int)(__double_as_longlong(x) >> 52) - 1023;
  return -1022 <= n && n <= 1022 ? (double)n : __longlong_as_double(0x7ff8000000000000LL);
}}
INLINE float exponential(float x) {{
  const float lowest = {SINGLE_EXP_RANGE[0]}, highest = {SINGLE_EXP_RANGE[1]};
  return __expf(x < lowest ? lowest : x > highest ? highest : x);
}}
INLINE double exponential(double x) {{ return exp(x); }}
"""

# The first parameters of every kernel. Each thread has `doubles` and `floats` values of the two tapes. `live` is
# volatile so that each trip works out its lane's addresses again. Kept from trip to trip, they take 30 registers.
_HEADER = (
    *("i64 first", "i64 stop", "const volatile i64* live", "i64 trips"),
    *("double* double_tapes", "float* float_tapes", "i64 doubles", "i64 floats"),
    *("i64 lanes", "const double* going", "const i64* columns", "const i64* starts", "const i64* lengths"),
)


def compiler_options(programs: Sequence[Program]) -> list[str]:
    """NVRTC's flags. An exact graph rounds as PyTorch does, and float32 only guides a search, so it may be rough."""
    if programs[0].graph.is_exact:
        return ["--fmad=false"]
    if programs[0].precision is Precision.DOUBLE:
        return []
    return ["--ftz=true", "--prec-div=false", "--prec-sqrt=false"]


def taped(sweep: Sweep) -> list[Node]:
    """What a sweep writes on its tape, or reads from it. Data are read again, since all lanes share them in a cache."""
    return [node for node in sweep.saves or sweep.restores if node.op != "stream"]


def tape_length(program: Program, rows: int, *, single: bool, before: Sweep | None = None) -> int:
    """How many values of its float32 or its float64 tape a thread uses, for windows of so many rows.

    With `before`, only those that lie before that sweep's. The sweep over the data has the end of the tape.
    """
    length = 0
    for sweep in sorted(program.sweeps, key=lambda sweep: sweep.count is None):
        if before is not None and sweep in (before, before.replays):
            break
        if sweep.saves and program.is_single(sweep) == single:
            length += len(taped(sweep)) * (rows if sweep.count is None else sweep.count)
    return length


def emit_source(programs: Sequence[Program]) -> str:
    """The kernel's parameters are the `_HEADER`, and then the `Arguments.words` of each program."""
    text = _Text()
    emitters = [_Emitter(program, text, is_step=number > 0) for number, program in enumerate(programs)]
    parameters = ", ".join([*_HEADER, *(parameter for emitter in emitters for parameter in emitter.parameters())])
    is_grouped = programs[0].grouped
    with text.block(f'extern "C" __global__ void __launch_bounds__({BLOCK}, 1) {NAME}({parameters})'):
        text.line("const i64 block = blockIdx.x, thread = threadIdx.x;")
        text.line(f"const i64 place = first + {'block' if is_grouped else f'block * {BLOCK} + thread'};")
        text.line("if (place >= stop) return;")
        # A block's tape is (values, threads), so that neighbouring threads touch neighbouring memory.
        text.line(f"double* const double_tape = double_tapes + block * {BLOCK} * doubles + thread;")
        text.line(f"float* const float_tape = float_tapes + block * {BLOCK} * floats + thread;")
        with text.block("for (i64 trip = 0; trip < trips; trip++)" if programs[1:] else ""):
            text.line("const i64 lane = live ? live[place] : place;")
            if programs[1:]:
                text.line("if (!(going[lane] > 0)) break;")
            for emitter in emitters:
                with text.block("if (thread == 0)" if is_grouped and not emitter.program.grouped else ""):
                    emitter.emit()
            if is_grouped:
                text.line("__syncthreads();")
    return "\n".join([_PRELUDE, _log_gamma(), *text.lines, ""])


@functools.cache
def _log_gamma() -> str:
    """The C of that function. CUDA's own has many branches, which a warp's threads would take one after another."""
    program = Program()
    (x,) = program.add_input((1,))
    text = _Text()
    with text.block("INLINE double log_gamma(double x)"):
        _Emitter(program, text, is_step=False).emit_function({x: "x"}, scalar_math.lgamma(x))
    return "\n".join([*text.lines, ""])


class _Text:
    """Lines of C. Names are numbered as they are made, so that equal programs give equal text."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._depth = 0
        self._numbers = itertools.count()

    def line(self, code: str) -> None:
        self.lines.append("  " * self._depth + code)

    def define(self, kind: str, value: str) -> str:
        """Declare a new variable, and give its name."""
        name = f"v{next(self._numbers)}"
        self.line(f"{kind} {name} = {value};")
        return name

    @contextlib.contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(f"{head} {{".lstrip())
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")


class _Emitter:
    """Writes one program: a lone one, or a cycle's objective, or its step."""

    def __init__(self, program: Program, text: _Text, *, is_step: bool) -> None:
        self.program = program
        self._is_step = is_step
        self._prefix = "step_" if is_step else ""
        self._text = text
        # Whose row of the inputs and of the windows a thread reads.
        self._owner = "member" if program.grouped else "lane"
        self._names: dict[Node, str] = {}
        self._output_numbers = itertools.count()

    def parameters(self) -> Iterator[str]:
        program = self.program
        for number in range(len(program.inputs)):
            name = f"{self._prefix}input{number}"
            yield from (f"const double* {name}", f"i64 {name}_row")
        if program.grouped:
            yield from ("const i64* members", "i64 members_row")
        for number in range(len(program.streams)):
            name = f"{self._prefix}stream{number}"
            yield f"const {'double' if program.precision is Precision.DOUBLE else 'float'}* {name}"
            yield from (f"i64 {name}_{axis}" for axis in ("row", "column", "element"))
        for number in range(len(program.results)):
            name = f"{self._prefix}result{number}"
            yield from (f"double* {name}", f"i64 {name}_row")
        yield from (f"double* {self._prefix}output{number}" for number in range(len(program.outputs)))

    def emit(self) -> None:
        if self.program.grouped:
            self._sum_over_members()
        else:
            self._emit_sweeps()
            self._compute_and_store_results()

    def emit_function(self, arguments: dict[Node, str], result: Node) -> None:
        """The body of a function, whose arguments have these names."""
        self._names |= arguments
        self._compute([result], None)
        self._text.line(f"return {self._operand(result, None)};")

    def _emit_sweeps(self) -> None:
        if self.program.data_sweeps:
            self._text.line(f"const int length = (int)lengths[{self._owner}];")
        for sweep in self.program.sweeps:
            self._emit_sweep(sweep)

    def _compute_and_store_results(self) -> None:
        """An input is loaded when it is needed, and a result is stored when it is known, to spare registers."""
        places = collections.defaultdict(list)
        for number, result in enumerate(self.program.results):
            for element, node in enumerate(result.flat):
                places[node].append((number, element))
        needed = self._missing_for(places)
        inputs = {node.value: node for node in needed if node.op == "input"}
        for node in needed:
            if node.args or node in places:
                self._compute([node], None)
            for number, element in places.get(node, ()):
                if self._is_step and (replaced := inputs.get((_FIRST_REPLACED + number, element))):
                    self._compute([replaced], None)
                self._store_result(number, element, self._operand(node, None))

    def _store_result(self, number: int, element: int, value: str) -> None:
        name = f"{self._prefix}result{number}"
        self._text.line(f"{name}[lane * {name}_row + {element}] = {value};")

    def _sum_over_members(self) -> None:
        """A block's threads take the members in turn, and the first adds up their sums. The order never varies."""
        text = self._text
        results = flat(self.program.results)
        count = len(results)
        text.line("const i64 head = members[lane * members_row], size = members[lane * members_row + 1];")
        text.line(f"double total[{count}] = {{}};")
        with text.block(f"for (i64 member = head + thread; member < head + size; member += {BLOCK})"):
            self._emit_sweeps()
            self._compute(results, None)
            for slot, node in enumerate(results):
                text.line(f"total[{slot}] += {self._operand(node, None)};")
        each_total = f"for (int k = 0; k < {count}; k++)"
        text.line(f"__shared__ double parts[{count}][{BLOCK}];")
        text.line(f"{each_total} parts[k][thread] = total[k];")
        text.line("__syncthreads();")
        with text.block("if (thread == 0)"):
            text.line("#pragma unroll 1")
            text.line(f"for (int other = 1; other < {BLOCK}; other++) {each_total} total[k] += parts[k][other];")
            slots = itertools.count()
            for number, result in enumerate(self.program.results):
                for element in range(result.size):
                    self._store_result(number, element, f"total[{next(slots)}]")

    def _type(self, sweep: Sweep | None) -> str:
        """Of the numbers in this sweep, or for None, of those outside the sweeps."""
        return "float" if self.program.is_single(sweep) else "double"

    def _operand(self, node: Node, sweep: Sweep | None) -> str:
        """A node that is defined already, in this sweep's type. The compiler lifts a conversion out of the loop."""
        if node.op == "constant":
            return str(node.value).lower() if node.is_condition else _literal(node.value, self.program.is_single(sweep))
        has_its_type = node.varying or node.is_condition or self._type(sweep) == self._type(None)
        return self._names[node] if has_its_type else f"(float){self._names[node]}"

    def _missing_for(self, roots: Iterable[Node]) -> list[Node]:
        """The roots and what they need, in order, going back no further than the nodes that are defined."""
        return ancestors(roots, lambda node: () if node in self._names else node.args)

    def _compute(self, roots: Iterable[Node], sweep: Sweep | None) -> None:
        """Define the roots, and all that they need and that is not yet defined."""
        for node in self._missing_for(roots):
            if node not in self._names and node.op != "constant":
                kind = "bool" if node.is_condition else self._type(sweep)
                self._names[node] = self._text.define(f"const {kind}", self._expression(node, sweep))

    def _expression(self, node: Node, sweep: Sweep | None) -> str:
        if node.op == "input":
            number, element = node.value
            name = f"{self._prefix}input{number}"
            cell = f"{name}[{self._owner if number else 'lane'} * {name}_row + {element}]"
            # No store changes a step's constants. Told so, the compiler can load them wherever it has a register.
            is_constant = self._is_step and number >= _FIRST_REPLACED + len(self.program.results)
            return f"__ldg(&{cell})" if is_constant else cell
        if node.op == "counter":
            return "time"
        return _EXPRESSIONS[node.op].format(*(self._operand(operand, sweep) for operand in node.args))

    def _emit_sweep(self, sweep: Sweep) -> None:
        text = self._text
        kind = self._type(sweep)
        needs = sweep.needs()
        initial = [variable.initial for variable in sweep.variables]
        self._compute([*initial, *(node for node in needs if not node.varying)], None)
        carried = [text.define(kind, self._operand(node, sweep)) for node in initial]
        outside = dict(self._names)
        steps = "length" if sweep.count is None else str(sweep.count)
        with text.block(""):
            text.line(f"const int steps = {steps};")
            reads = self._reads(sweep, needs)
            ahead = _rows_ahead(sweep, needs, len(reads))
            queues = {node: self._fill_queue(read, ahead, kind) for node, read in reads.items()}
            text.line(f"#pragma unroll {max(1, ahead)}")
            with text.block("for (int count = 0; count < steps; count++)"):
                text.line(f"const int time = {_time_of(sweep, 'count')};")
                for variable, name in zip(sweep.variables, carried, strict=True):
                    self._names[variable.current] = text.define(f"const {kind}", name)
                for node, read in reads.items():
                    self._names[node] = self._take_from_queue(queues[node], read, kind)
                self._emit_step(sweep, carried)
        self._names = outside
        for variable, name in zip(sweep.variables, carried, strict=True):
            self._names[variable.final] = text.define(f"const {self._type(None)}", name)

    def _emit_step(self, sweep: Sweep, carried: Sequence[str]) -> None:
        following = [variable.following for variable in sweep.variables]
        self._compute([*following, *sweep.saves, *flat(sweep.outputs)], sweep)
        for slot, node in enumerate(taped(sweep) if sweep.saves else ()):
            self._text.line(f"{self._tape_cell(sweep, slot, 'time')} = {self._names[node]};")
        for output in sweep.outputs:
            name = f"{self._prefix}output{next(self._output_numbers)}"
            for element, node in enumerate(output.flat):
                cell = f"{name}[(time * lanes + lane) * {output.size} + {element}]"
                self._text.line(f"{cell} = {self._operand(node, sweep)};")
        for name, node in zip(carried, following, strict=True):
            self._text.line(f"{name} = {self._operand(node, sweep)};")

    def _tape_cell(self, sweep: Sweep, slot: int, time: str) -> str:
        offset = tape_length(self.program, 0, single=self.program.is_single(sweep), before=sweep)
        return f"{self._type(sweep)}_tape[((i64)({time}) * {len(taped(sweep))} + {offset + slot}) * {BLOCK}]"

    def _reads(self, sweep: Sweep, needs: Sequence[Node]) -> dict[Node, "_Read"]:
        """For each value that a step takes from the tape or the data, the C that reads it for a count of steps."""

        def from_tape(slot: int) -> _Read:
            return lambda count: self._tape_cell(sweep, slot, _time_of(sweep, count))

        def from_data(number: int, element: int) -> _Read:
            name = f"{self._prefix}stream{number}"
            place = f"lane * {name}_column"
            if self.program.windowed[number]:
                place = f"columns[{self._owner}] * {name}_column + starts[{self._owner}] * {name}_row"
            origin = self._text.define(f"const {self._type(sweep)}*", f"{name} + {place} + {element} * {name}_element")
            return lambda count: f"__ldg({origin} + ({_time_of(sweep, count)}) * {name}_row)"

        reads = {node: from_tape(slot) for slot, node in enumerate(taped(sweep) if sweep.restores else ())}
        return reads | {node: from_data(*node.value) for node in needs if node.op == "stream"}

    def _fill_queue(self, read: "_Read", ahead: int, kind: str) -> list[str]:
        """Variables that hold a value of the next few steps, the nearest first."""
        return [self._text.define(kind, f"{count} < steps ? {read(str(count))} : 0") for count in range(ahead)]

    def _take_from_queue(self, queue: Sequence[str], read: "_Read", kind: str) -> str:
        """Give this step's value, and move the queue up. The loop is unrolled so that the moves cost nothing."""
        if not queue:
            return self._text.define(f"const {kind}", read("count"))
        name = self._text.define(f"const {kind}", queue[0])
        for nearer, further in itertools.pairwise(queue):
            self._text.line(f"{nearer} = {further};")
        last = f"count + {len(queue)}"
        self._text.line(f"if ({last} < steps) {queue[-1]} = {read(last)};")
        return name


_Read = Callable[[str], str]


def _rows_ahead(sweep: Sweep, needs: Sequence[Node], reads: int) -> int:
    """How many steps before its use a value is loaded."""
    if sweep.count is not None or reads > _MOST_LOADED_AHEAD:
        return 0
    return _ROWS_AHEAD if sum(node.varying for node in needs) < _SMALL_STEP else 1


def _time_of(sweep: Sweep, count: str) -> str:
    return f"steps - 1 - ({count})" if sweep.reverse else count


def _literal(value: float, is_single: bool) -> str:
    """The exact number, in hexadecimal. C has no literal for infinity or NaN, so those go in by their bits."""
    if is_single:
        value = as_single(value)
        (bits,) = struct.unpack("i", struct.pack("f", value))
        return f"({value.hex()}f)" if math.isfinite(value) else f"__int_as_float({bits})"
    (bits,) = struct.unpack("q", struct.pack("d", value))
    return f"({value.hex()})" if math.isfinite(value) else f"__longlong_as_double({bits}LL)"

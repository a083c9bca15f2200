"""Writes a program as one LLVM function, `kernel(arguments, lanes, scratch)`, for one block of lanes.

`arguments` is an array of 64-bit words: the `HEADER`, and then the `Arguments.words`. `lanes` holds the block's lane
numbers, which may repeat. All inputs are copied to `scratch` before any result is written, so a result may replace an
input. A grouped program takes one lane, and works through its members a block at a time.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence

from torchvol.engine.cpu import vector_math
from torchvol.engine.cpu.assembler import DOUBLE, SINGLE, Assembler, Text
from torchvol.engine.graph import Node, ancestors
from torchvol.engine.program import Precision, Program, Sweep, flat

HEADER = ("lanes", "column", "start", "length")
# The bits of x86's control register that treat subnormal numbers as zero.
_FLUSH_TO_ZERO = 0x8040


def emit_module(program: Program, width: int, *, is_x86: bool) -> str:
    emitter = _Emitter(program, width)
    if is_x86 and program.precision is not Precision.DOUBLE:
        emitter.emit_without_subnormals()
    else:
        emitter.emit_body()
    attributes = f'"min-legal-vector-width"="{64 * width}" nounwind'
    header = f"define void @kernel(ptr %arguments, ptr %lanes, ptr %scratch) {attributes} {{"
    return "\n".join([*emitter.text.declarations, header, "entry:", *emitter.text.lines, "ret void", "}"])


class _Emitter:
    def __init__(self, program: Program, width: int) -> None:
        self.program = program
        self.text = Text(flags="") if program.graph.is_exact else Text()
        self.double = Assembler(self.text, width, DOUBLE)
        self.single = Assembler(self.text, width, SINGLE)
        self.asm = self._assembler(None)
        self.invariants: dict[Node, str] = {}
        self.input_offsets = [0, *itertools.accumulate(map(math.prod, program.inputs))]

        words = itertools.count(len(HEADER))
        self.input_words = [(next(words), next(words)) for _ in range(len(program.inputs) + program.grouped)]
        self.stream_words = [[next(words) for _ in range(4)] for _ in program.windowed]
        self.result_words = [(next(words), next(words)) for _ in program.results]
        self.output_words = {sweep: [next(words) for _ in sweep.outputs] for sweep in program.sweeps}

    def _assembler(self, sweep: Sweep | None) -> Assembler:
        return self.single if self.program.is_single(sweep) else self.double

    def _word(self, number: int, kind: str = "i64") -> str:
        return self.asm.load(kind, "%arguments", number)

    def emit_without_subnormals(self) -> None:
        """A float32 soon underflows, and some processors then take a hundred times as long."""
        asm = self.asm
        asm.declare("void @llvm.x86.sse.stmxcsr(ptr)")
        asm.declare("void @llvm.x86.sse.ldmxcsr(ptr)")
        saved = asm.let("alloca i32")
        changed = asm.let("alloca i32")
        asm.do(f"call void @llvm.x86.sse.stmxcsr(ptr {saved})")
        asm.store("i32", asm.let(f"or i32 {asm.load('i32', saved, 0)}, {_FLUSH_TO_ZERO}"), changed, 0)
        asm.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {changed})")
        self.emit_body()
        asm.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {saved})")

    def emit_body(self) -> None:
        program = self.program
        asm = self.asm
        if program.grouped:
            self._emit_group(asm.load("i64", "%lanes", 0))
            return
        lanes = [asm.load("i64", "%lanes", slot) for slot in range(asm.width)]
        self._emit_block(lanes, lanes)
        offset = self.input_offsets[-1]
        self._compute_invariants(flat(program.results), store_from=offset)
        for words, result in zip(self.result_words, program.results, strict=True):
            self._transpose(self._rows(words, lanes), result.size, offset, into_scratch=False)
            offset += result.size

    def _emit_group(self, lane: str) -> None:
        """The members are summed in an order that depends on nothing but their number."""
        program = self.program
        asm = self.asm
        (members,) = self._rows(self.input_words[-1], [lane])
        first = asm.load("i64", members, 0)
        count = asm.load("i64", members, 1)
        results = flat(program.results)
        totals = [asm.number(0)] * len(results)
        blocks = asm.index("sdiv", asm.index("add", count, asm.width - 1), asm.width)
        with asm.loop(blocks, totals) as (block, sums):
            places = [asm.index("add", asm.index("mul", block, asm.width), slot) for slot in range(asm.width)]
            last = asm.index("sub", count, 1)
            lanes = [asm.index("add", first, asm.index("smin", place, last)) for place in places]
            self._emit_block(lanes, [lane] * asm.width)
            self._compute_invariants(results)
            is_member = asm.compare("olt", asm.from_indices(places), asm.repeated_index(count))
            terms = [asm.select(is_member, self._invariant(node, asm), asm.number(0)) for node in results]
            totals[:] = map(functools.partial(asm.arithmetic, "add"), sums, terms)
        remaining = iter(totals)
        for words, result in zip(self.result_words, program.results, strict=True):
            (row,) = self._rows(words, [lane])
            for element in range(result.size):
                parts = asm.unpack(next(remaining))
                total = functools.reduce(lambda left, right: asm.let(f"fadd double {left}, {right}"), parts)
                asm.store("double", total, row, element)

    def _emit_block(self, lanes: list[str], lanes_of_first_input: list[str]) -> None:
        """Read the inputs, and run the sweeps."""
        program = self.program
        self.lanes = lanes
        for number, shape in enumerate(program.inputs):
            rows = self._rows(self.input_words[number], lanes if number else lanes_of_first_input)
            self._transpose(rows, math.prod(shape), self.input_offsets[number], into_scratch=True)
        if program.data_sweeps:
            self._locate_streams()
        for sweep in program.sweeps:
            self._emit_sweep(sweep)

    def _rows(self, words: tuple[int, int], lanes: Sequence[str]) -> list[str]:
        """Where each lane's row of an input or a result begins."""
        asm = self.asm
        base = self._word(words[0], "ptr")
        stride = self._word(words[1])
        return [asm.address("double", base, asm.index("mul", lane, stride)) for lane in lanes]

    def _transpose(self, rows: Sequence[str], size: int, offset: int, *, into_scratch: bool) -> None:
        """Copy between this block's rows of a (B, size) array and `size` vectors of scratch."""
        asm = self.asm
        double = self.double
        with asm.loop(size) as (element, _):
            slot = asm.index("add", element, offset)
            if into_scratch:
                vector = double.pack([asm.load("double", row, element) for row in rows])
                asm.store(asm.floats, asm.converted(vector, double), "%scratch", slot)
            else:
                vector = double.converted(asm.load(asm.floats, "%scratch", slot), asm)
                for row, value in zip(rows, double.unpack(vector), strict=True):
                    asm.store("double", value, row, element)

    def _locate_streams(self) -> None:
        asm = self._assembler(self.program.data_sweeps[0])
        columns, starts, self.lengths = (
            [asm.load("i64", self._word(HEADER.index(name), "ptr"), lane) for lane in self.lanes]
            for name in ("column", "start", "length")
        )
        self.steps = functools.reduce(functools.partial(asm.index, "smax"), self.lengths)
        self.length_vector = asm.from_indices(self.lengths)
        self.last_rows = [asm.index("smax", asm.index("sub", length, 1), 0) for length in self.lengths]
        self.streams = []
        for windowed, (pointer, *stride_words) in zip(self.program.windowed, self.stream_words, strict=True):
            per_row, per_column, per_element = map(self._word, stride_words)
            base = self._word(pointer, "ptr")
            origins = []
            for lane, column, start, length in zip(self.lanes, columns, starts, self.lengths, strict=True):
                # An empty window may start past the last row, so it reads row 0.
                row = asm.index("mul", start, asm.index("smin", length, 1)) if windowed else 0
                across = asm.index("mul", column if windowed else lane, per_column)
                offset = asm.index("add", across, asm.index("mul", row, per_row))
                origins.append(asm.address(asm.format.name, base, offset))
            self.streams.append((origins, per_row, per_element))

    def _compute_invariants(self, roots: Sequence[Node], store_from: int | None = None) -> None:
        """Emit what the roots need. Each is stored as soon as it is known, to free its register."""
        asm = self.asm
        slots: dict[Node, list[int]] = {}
        for slot, root in enumerate(roots if store_from is not None else (), store_from or 0):
            slots.setdefault(root, []).append(slot)
        for node in ancestors(roots, lambda node: () if node in self.invariants else node.args):
            if node.args and node not in self.invariants:
                operands = [self._invariant(operand, asm) for operand in node.args]
                self.invariants[node] = vector_math.emit(asm, node.op, operands)
            for slot in slots.get(node, ()):
                asm.store(asm.floats, self._invariant(node, asm), "%scratch", slot)

    def _invariant(self, node: Node, asm: Assembler) -> str:
        """A node that does not change within a sweep, in the format of this assembler."""
        if node.op == "constant":
            return asm.truth(node.value) if node.is_condition else asm.number(node.value)
        if node.op == "input":
            argument, element = node.value
            value = asm.load(self.asm.floats, "%scratch", self.input_offsets[argument] + element)
        else:
            value = self.invariants[node]
        return value if node.is_condition else asm.converted(value, self.asm)

    def _tape(self, sweep: Sweep, asm: Assembler, time: str) -> str:
        """Where this step's part of the tape begins."""
        first = self.asm.address(self.asm.floats, "%scratch", self.program.values_in_and_out)
        own = asm.address(self.double.floats, first, self.program.tape_offset(sweep))
        return asm.address(asm.floats, own, asm.index("mul", time, len(sweep.saves or sweep.restores)))

    def _emit_sweep(self, sweep: Sweep) -> None:
        asm = self._assembler(sweep)
        needs = sweep.needs()
        initial = [variable.initial for variable in sweep.variables]
        operands = [node for node in needs if not node.varying]
        self._compute_invariants([*initial, *operands])
        values = {node: self._invariant(node, asm) for node in operands}
        carried = [self._invariant(node, asm) for node in initial]
        outputs = [self._word(word, "ptr") for word in self.output_words[sweep]]
        steps = self.steps if sweep.count is None else sweep.count
        with asm.loop(steps, carried) as (counter, current):
            time = asm.index("sub", asm.index("sub", steps, 1), counter) if sweep.reverse else counter
            values.update(zip((variable.current for variable in sweep.variables), current, strict=True))
            tape = self._tape(sweep, asm, time)
            for slot, node in enumerate(sweep.restores):
                values[node] = asm.load(asm.floats, tape, slot)
            for node in needs:
                if node not in values:
                    values[node] = self._emit_varying(asm, node, values, time)
            for slot, node in enumerate(sweep.saves):
                asm.store(asm.floats, values[node], tape, slot)
            following = [values[variable.following] for variable in sweep.variables]
            carried[:] = self._mask(sweep, time, following, current)
            for pointer, output in zip(outputs, sweep.outputs, strict=True):
                vectors = self._mask(sweep, time, (values[node] for node in output.flat), [asm.number(0)] * output.size)
                self._store_output(pointer, [self.double.converted(vector, asm) for vector in vectors], time)
        for variable, last in zip(sweep.variables, carried, strict=True):
            self.invariants[variable.final] = self.asm.converted(last, asm)

    def _emit_varying(self, asm: Assembler, node: Node, values: dict[Node, str], time: str) -> str:
        if node.op == "counter":
            return asm.repeated_index(time)
        if node.op != "stream":
            return vector_math.emit(asm, node.op, [values[operand] for operand in node.args])
        argument, element = node.value
        origins, per_row, per_element = self.streams[argument]
        within_row = asm.index("mul", per_element, element)
        scalars = []
        for origin, last_row in zip(origins, self.last_rows, strict=True):
            row = asm.index("smin", time, last_row) if self.program.ragged else time
            offset = asm.index("add", asm.index("mul", row, per_row), within_row)
            scalars.append(asm.load(asm.format.name, origin, offset))
        return asm.pack(scalars)

    def _mask(self, sweep: Sweep, time: str, inside: Iterable[str], beyond: Sequence[str]) -> list[str]:
        """The first values for lanes whose window holds this step, and the second for the rest."""
        asm = self._assembler(sweep)
        if not self.program.ragged or sweep.count is not None:
            return list(inside)
        active = asm.compare("olt", asm.repeated_index(time), self.length_vector)
        return [asm.select(active, new, old) for new, old in zip(inside, beyond, strict=True)]

    def _store_output(self, pointer: str, vectors: Sequence[str], time: str) -> None:
        """Write one step of a contiguous (steps, B, ...) output."""
        asm = self.double
        row = asm.index("mul", time, self._word(HEADER.index("lanes")))
        cells = [
            asm.address("double", pointer, asm.index("mul", asm.index("add", row, lane), len(vectors)))
            for lane in self.lanes
        ]
        for element, vector in enumerate(vectors):
            for cell, value in zip(cells, asm.unpack(vector), strict=True):
                asm.store("double", value, cell, element)

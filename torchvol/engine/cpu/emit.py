"""Writes a program as one LLVM function, `kernel(arguments, lanes, scratch)`, for one block of lanes.

`arguments` is an array of 64-bit words: the `HEADER`, a pointer for each input, a pointer and three
strides for each stream, and a pointer for each result and output. `lanes` holds the block's lane numbers, which
may repeat. All inputs are copied to `scratch` before any result is written, so a result may replace an input.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

from torchvol.engine.cpu import vector_math
from torchvol.engine.cpu.assembler import Assembler
from torchvol.engine.graph import Node, ancestors
from torchvol.engine.program import Program, Sweep, flat

HEADER = ("lanes", "column", "start", "length")


def staged_count(program: Program) -> int:
    """The vectors of scratch that come before the tape."""
    return sum(map(math.prod, program.inputs)) + sum(result.size for result in program.results)


def emit_module(program: Program, width: int) -> str:
    asm = Assembler(width)
    _Emitter(program, asm).emit_function()
    attributes = f'"min-legal-vector-width"="{64 * width}" nounwind'
    header = f"define void @kernel(ptr %arguments, ptr %lanes, ptr %scratch) {attributes} {{"
    return "\n".join([*asm.declarations, header, "entry:", *asm.lines, "}"])


class _Emitter:
    def __init__(self, program: Program, asm: Assembler) -> None:
        self.program, self.asm = program, asm
        self.invariants: dict[Node, str] = {}
        self.input_offsets = [0, *itertools.accumulate(map(math.prod, program.inputs))]

    def _header(self, name: str, kind: str = "i64") -> str:
        return self.asm.load(kind, "%arguments", HEADER.index(name))

    def emit_function(self) -> None:
        program, asm = self.program, self.asm
        self.lane_count, self.scratch = self._header("lanes"), "%scratch"
        self.lanes = [asm.load("i64", "%lanes", slot) for slot in range(asm.width)]
        words = itertools.count(len(HEADER))
        for shape, offset in zip(program.inputs, self.input_offsets, strict=False):
            self._transpose(next(words), math.prod(shape), offset, into_scratch=True)
        stream_words = [[next(words) for _ in range(4)] for _ in program.windowed]
        result_words = [next(words) for _ in program.results]
        if program.sweeps:
            self._locate_streams(stream_words)
        for sweep in program.sweeps:
            self._emit_sweep(sweep, [asm.load("ptr", "%arguments", next(words)) for _ in sweep.outputs])
        offset = self.input_offsets[-1]
        results = flat(program.results)
        self._compute_invariants(results, store_from=offset)
        for word, result in zip(result_words, program.results, strict=True):
            self._transpose(word, result.size, offset, into_scratch=False)
            offset += result.size
        asm.do("ret void")

    def _transpose(self, word: int, size: int, offset: int, *, into_scratch: bool) -> None:
        """Copy between this block's rows of a (B, size) array and `size` vectors of scratch."""
        asm = self.asm
        base = asm.load("ptr", "%arguments", word)
        rows = [asm.address(base, asm.index("mul", lane, size)) for lane in self.lanes]
        with asm.loop(size) as (element, _):
            slot = asm.index("mul", asm.index("add", element, offset), asm.width)
            if into_scratch:
                vector = asm.pack([asm.load("double", row, element) for row in rows])
                asm.store(asm.floats, vector, self.scratch, slot)
            else:
                for row, value in zip(rows, asm.unpack(asm.load(asm.floats, self.scratch, slot)), strict=True):
                    asm.store("double", value, row, element)

    def _locate_streams(self, stream_words: Sequence[Sequence[int]]) -> None:
        asm = self.asm
        columns, starts, self.lengths = (
            [asm.load("i64", self._header(name, "ptr"), lane) for lane in self.lanes]
            for name in ("column", "start", "length")
        )
        self.steps = functools.reduce(functools.partial(asm.index, "smax"), self.lengths)
        self.streams = []
        for windowed, (pointer, *stride_words) in zip(self.program.windowed, stream_words, strict=True):
            per_row, per_column, per_element = (asm.load("i64", "%arguments", word) for word in stride_words)
            base = asm.load("ptr", "%arguments", pointer)
            origins = []
            for lane, column, start, length in zip(self.lanes, columns, starts, self.lengths, strict=True):
                # An empty window may start past the last row, so it reads row 0.
                row = asm.index("mul", start, asm.index("smin", length, 1)) if windowed else 0
                across = asm.index("mul", column if windowed else lane, per_column)
                origins.append(asm.address(base, asm.index("add", across, asm.index("mul", row, per_row))))
            self.streams.append((origins, per_row, per_element))

    def _compute_invariants(self, roots: Sequence[Node], store_from: int | None = None) -> None:
        """Emit what the roots need. Each is stored as soon as it is known, to free its register."""
        asm = self.asm
        slots: dict[Node, list[int]] = {}
        for slot, root in enumerate(roots if store_from is not None else (), store_from or 0):
            slots.setdefault(root, []).append(slot)
        for node in ancestors(roots, lambda node: () if node in self.invariants else node.args):
            if node.args and node not in self.invariants:
                self.invariants[node] = vector_math.emit(asm, node.op, list(self._values(node.args, {})))
            for slot in slots.get(node, ()):
                asm.store(asm.floats, next(self._values([node], {})), self.scratch, slot * asm.width)

    def _values(self, nodes: Iterable[Node], of_step: dict[Node, str]) -> Iterator[str]:
        asm = self.asm
        for node in nodes:
            if node.op == "constant":
                yield asm.truth(node.value) if node.is_condition else asm.number(node.value)
            elif node.op == "input":
                argument, element = node.value
                yield asm.load(asm.floats, self.scratch, (self.input_offsets[argument] + element) * asm.width)
            else:
                yield of_step[node] if node.varying else self.invariants[node]

    def _emit_sweep(self, sweep: Sweep, output_pointers: Sequence[str]) -> None:
        asm = self.asm
        needs = sweep.needs()
        initial = [variable.initial for variable in sweep.variables]
        self._compute_invariants([*initial, *(node for node in needs if not node.varying)])
        carried = list(self._values(initial, {}))
        with asm.loop(self.steps, carried) as (counter, current):
            time = asm.index("sub", asm.index("sub", self.steps, 1), counter) if sweep.reverse else counter
            values = {variable.current: now for variable, now in zip(sweep.variables, current, strict=True)}
            tape_row = asm.index("mul", time, len(sweep.saves or sweep.restores) * asm.width)
            tape = asm.address(asm.address(self.scratch, staged_count(self.program) * asm.width), tape_row)
            for slot, node in enumerate(sweep.restores):
                values[node] = asm.load(asm.floats, tape, slot * asm.width)
            for node in needs:
                if node.varying and node not in values:
                    values[node] = self._emit_varying(node, values, time)
            for slot, node in enumerate(sweep.saves):
                asm.store(asm.floats, values[node], tape, slot * asm.width)
            following = self._values((variable.following for variable in sweep.variables), values)
            carried[:] = self._mask(time, following, current)
            for pointer, output in zip(output_pointers, sweep.outputs, strict=True):
                vectors = self._mask(time, self._values(output.flat, values), [asm.number(0)] * output.size)
                self._store_output(pointer, vectors, time)
        self.invariants.update(zip((variable.final for variable in sweep.variables), carried, strict=True))

    def _emit_varying(self, node: Node, values: dict[Node, str], time: str) -> str:
        asm = self.asm
        if node.op != "stream":
            return vector_math.emit(asm, node.op, list(self._values(node.args, values)))
        argument, element = node.value
        origins, per_row, per_element = self.streams[argument]
        within_row = asm.index("mul", per_element, element)
        scalars = []
        for origin, length in zip(origins, self.lengths, strict=True):
            row = time
            if self.program.ragged:
                row = asm.index("smin", time, asm.index("smax", asm.index("sub", length, 1), 0))
            scalars.append(asm.load("double", origin, asm.index("add", asm.index("mul", row, per_row), within_row)))
        return asm.pack(scalars)

    def _mask(self, time: str, inside: Iterable[str], beyond: Sequence[str]) -> list[str]:
        """The first values for lanes whose window holds this step, and the second for the rest."""
        asm = self.asm
        if not self.program.ragged:
            return list(inside)
        times, lengths = asm.pack([time] * asm.width, "i64"), asm.pack(self.lengths, "i64")
        active = asm.let(f"icmp slt {asm.integers} {times}, {lengths}")
        return [asm.select(active, new, old) for new, old in zip(inside, beyond, strict=True)]

    def _store_output(self, pointer: str, vectors: Sequence[str], time: str) -> None:
        """Write one step of a contiguous (steps, B, ...) output."""
        asm = self.asm
        row = asm.index("mul", time, self.lane_count)
        cells = [
            asm.address(pointer, asm.index("mul", asm.index("add", row, lane), len(vectors))) for lane in self.lanes
        ]
        for element, vector in enumerate(vectors):
            for cell, value in zip(cells, asm.unpack(vector), strict=True):
                asm.store("double", value, cell, element)

"""Programs as a Triton kernel that can be called with tensors."""

import contextlib
import functools
import importlib
import linecache
import os
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchvol.engine.backend import remember
from torchvol.engine.cuda import emit
from torchvol.engine.program import Arguments, Precision, Program
from torchvol.engine.windows import Windows

# Without `maxnreg` the assembler gives a large kernel 32 registers, and spills the rest to memory.
OPTIONS = {"num_warps": emit.BLOCK // 32, "enable_fp_fusion": True, "maxnreg": 255}
# The share of a GPU's free memory that the tapes may take. Tapes of fewer bytes than the second are never cut up.
_TAPE_SHARE = 0.25
_SMALL_TAPE = 1 << 26
_LOADS = ("fetch", "recall", "fetch_single", "recall_single")
_STORES = ("put", "put_single")


def triton_function(*programs: Program) -> Any:
    triton = importlib.import_module("triton")
    language = importlib.import_module("triton.language")
    source = emit.HELPERS + emit.emit_source(*programs)
    # Triton reads a function's source back through `inspect`, which looks in linecache.
    name = f"<torchvol kernel {[id(program) for program in programs]}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    namespace: dict[str, Any] = {"__name__": __name__, "tl": language}
    exec(compile(source, name, "exec"), namespace)
    if os.environ.get("TRITON_INTERPRET") == "1":
        namespace |= dict.fromkeys(_LOADS, lambda pointer: language.load(pointer))  # noqa: PLW0108
        namespace |= dict.fromkeys(_STORES, lambda *given: language.store(*given))  # noqa: PLW0108
    else:
        namespace |= {helper: triton.jit(namespace[helper]) for helper in (*_LOADS, *_STORES)}
    namespace |= {helper: triton.jit(namespace[helper]) for helper in ("larger", "plus")}
    weakref.finalize(programs[0], linecache.cache.pop, name, None)
    # Triton would compile a variant, which nothing has checked, for each pattern of integers and alignments.
    arguments = list(emit.signature(*programs))
    return triton.jit(namespace["kernel"], do_not_specialize=arguments, do_not_specialize_on_alignment=arguments)


class CudaKernel:
    """`faults` has what the first-use check found, by device and kind of case."""

    def __init__(self, programs: Sequence[Program]) -> None:
        self.programs = programs
        self.faults: dict[tuple[torch.device, bool], str | None] = {}

    @classmethod
    def of(cls, programs: Sequence[Program]) -> "CudaKernel":
        """A step that is traced again gives the same source, and so gets the kernel that was built and checked."""
        key = (cls, emit.emit_source(*programs), programs[0].graph.is_exact, *(p.ragged for p in programs))
        return remember(key, lambda: cls(programs))

    @functools.cached_property
    def _function(self) -> Any:
        return triton_function(*self.programs)

    def __call__(
        self, given: Sequence[Arguments], lanes: int, windows: Windows | None, going: Tensor | None = None
    ) -> None:
        device = given[0].inputs[0].device if windows is None else windows.length.device
        bounds = [torch.empty(1, dtype=torch.long, device=device)] * 3 if windows is None else windows.contiguous
        data: list[Any] = []
        for program, (inputs, streams, results) in zip(self.programs, given, strict=True):
            for tensor in inputs:
                data += (tensor, tensor.stride(0))
            for stream in streams:
                data += (stream, *stream.stride(), 0)[:4]
            for tensor in results[: len(program.results)]:
                data += (tensor, tensor.stride(0))
            data += results[len(program.results) :]

        doubles, singles = self._taped(0 if windows is None else windows.extent.longest)
        lanes_in_a_block = 1 if self.programs[0].grouped else emit.BLOCK
        blocks = _blocks_that_fit(-(-lanes // lanes_in_a_block), emit.BLOCK * (8 * doubles + 4 * singles), device)
        tape = torch.empty(doubles * blocks * emit.BLOCK, dtype=torch.float64, device=device)
        single_tape = torch.empty(singles * blocks * emit.BLOCK, dtype=torch.float32, device=device)
        flags = tape if going is None else going
        options = OPTIONS | {"enable_fp_fusion": not self.programs[0].graph.is_exact}
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            for first in range(0, lanes, blocks * lanes_in_a_block):
                stop = min(first + blocks * lanes_in_a_block, lanes)
                grid = (-((first - stop) // lanes_in_a_block),)
                self._function[grid](first, stop, lanes, tape, single_tape, flags, *bounds, *data, **options)

    def _taped(self, steps: int) -> tuple[int, int]:
        """How many float64 and float32 values a thread keeps."""
        doubles = 1
        singles = 1
        for program in self.programs:
            over_data = steps * program.taped_per_row
            if program.precision is Precision.DOUBLE:
                doubles = max(doubles, program.tape_offset() + over_data)
            else:
                doubles = max(doubles, program.tape_offset())
                singles = max(singles, over_data)
        return doubles, singles


def _blocks_that_fit(blocks: int, bytes_of_each: int, device: torch.device) -> int:
    if device.type != "cuda" or blocks * bytes_of_each <= _SMALL_TAPE:
        return max(1, blocks)
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = torch.cuda.mem_get_info(device)[0] + unused
    return min(blocks, max(1, int(_TAPE_SHARE * free) // bytes_of_each))

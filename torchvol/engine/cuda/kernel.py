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

from torchvol.engine.cuda import emit
from torchvol.engine.program import Arguments, Program
from torchvol.engine.windows import Windows

# Without `maxnreg` the assembler gives a large kernel 32 registers, and spills the rest to memory.
OPTIONS = {"num_warps": emit.BLOCK // 32, "enable_fp_fusion": True, "maxnreg": 255}
# The share of a GPU's free memory that a tape may take. Tapes below the second number are never cut up.
_TAPE_SHARE, _SMALL_TAPE = 0.25, 1 << 26


def triton_function(*programs: Program) -> Any:
    triton, language = importlib.import_module("triton"), importlib.import_module("triton.language")
    source = emit.RAW_ACCESS + emit.emit_source(*programs)
    # Triton reads a function's source back through `inspect`, which looks in linecache.
    name = f"<torchvol kernel {[id(program) for program in programs]}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    namespace: dict[str, Any] = {"__name__": __name__, "tl": language}
    exec(compile(source, name, "exec"), namespace)
    if os.environ.get("TRITON_INTERPRET") == "1":
        namespace |= dict.fromkeys(("fetch", "recall"), lambda pointer: language.load(pointer))  # noqa: PLW0108
        namespace["put"] = lambda *given: language.store(*given)  # noqa: PLW0108
    else:
        namespace |= {helper: triton.jit(namespace[helper]) for helper in ("fetch", "recall", "put")}
    namespace["larger"] = triton.jit(namespace["larger"])
    integers = [argument for argument, kind in emit.signature(*programs).items() if kind == "i64"]
    weakref.finalize(programs[0], linecache.cache.pop, name, None)
    return triton.jit(namespace["kernel"], do_not_specialize=integers)


class CudaKernel:
    def __init__(self, programs: Sequence[Program]) -> None:
        self.programs = programs

    @functools.cached_property
    def _function(self) -> Any:
        return triton_function(*self.programs)

    def __call__(
        self, given: Sequence[Arguments], lanes: int, windows: Windows | None, going: Tensor | None = None
    ) -> None:
        device, steps = (given[0].inputs[0].device, 0) if windows is None else (windows.length.device, windows.steps)
        bounds = [torch.empty(1, dtype=torch.long, device=device)] * 3 if windows is None else windows.contiguous
        data: list[Any] = []
        for inputs, streams, results in given:
            data += [*inputs, *(word for stream in streams for word in (stream, *stream.stride(), 0)[:4]), *results]

        taped = max(sum(len(sweep.saves) for sweep in program.sweeps) for program in self.programs)
        per_lane = max(1, steps * taped)
        at_once = max(1, lanes)
        if device.type == "cuda" and 8 * per_lane * lanes > _SMALL_TAPE:
            free = (
                torch.cuda.mem_get_info(device)[0]
                + torch.cuda.memory_reserved(device)
                - torch.cuda.memory_allocated(device)
            )
            at_once = min(lanes, max(emit.BLOCK, int(_TAPE_SHARE * free) // (8 * per_lane)))
        tape = torch.empty(per_lane * at_once, dtype=torch.float64, device=device)
        flags = tape if going is None else going
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            for first in range(0, lanes, at_once):
                stop = min(first + at_once, lanes)
                grid = (-((first - stop) // emit.BLOCK),)
                self._function[grid](first, stop, lanes, steps, tape, flags, *bounds, *data, **OPTIONS)

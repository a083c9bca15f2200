"""Compiles CUDA C to a GPU's machine code, a cubin, with NVIDIA's run-time compiler."""

import ctypes
import functools
import re
from collections.abc import Sequence
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_void_p
from typing import Any, NamedTuple

from torchvol.engine import code_cache
from torchvol.engine.cuda import libraries
from torchvol.engine.cuda.libraries import NoKernelError, NoRoomError

# The arguments of each function, as nvrtc.h declares them. Each returns 0 or the number of an error.
SIGNATURES: dict[str, list[Any]] = {
    "nvrtcVersion": [POINTER(c_int), POINTER(c_int)],
    "nvrtcGetNumSupportedArchs": [POINTER(c_int)],
    "nvrtcGetSupportedArchs": [POINTER(c_int)],
    "nvrtcCreateProgram": [POINTER(c_void_p), c_char_p, c_char_p, c_int, POINTER(c_char_p), POINTER(c_char_p)],
    "nvrtcCompileProgram": [c_void_p, c_int, POINTER(c_char_p)],
    "nvrtcGetProgramLogSize": [c_void_p, POINTER(c_size_t)],
    "nvrtcGetProgramLog": [c_void_p, c_char_p],
    "nvrtcGetCUBINSize": [c_void_p, POINTER(c_size_t)],
    "nvrtcGetCUBIN": [c_void_p, c_char_p],
    "nvrtcDestroyProgram": [POINTER(c_void_p)],
}
_OUT_OF_MEMORY = 1
_CONSTANT = re.compile(r"-?0x[01]\.[0-9a-f]+p[-+]\d+")
_LONGEST_QUOTE = 200


class Compiled(NamedTuple):
    cubin: bytes
    log: str


class Compiler:
    """NVRTC for a version of CUDA, such as "12.4". An architecture is a number, such as 89 for sm_89."""

    def __init__(self, cuda_version: str) -> None:
        self._library = libraries.load_nvrtc(cuda_version)
        self._functions = libraries.declared(self._library, SIGNATURES, "NVIDIA's compiler")
        self._library.nvrtcGetErrorString.restype = c_char_p
        major = c_int()
        minor = c_int()
        self._call("nvrtcVersion", byref(major), byref(minor))
        self.version = f"{major.value}.{minor.value}"

    def architecture_for(self, capability: int) -> int:
        """The newest architecture whose cubins run on a GPU: of its generation, and no later than the GPU's own."""
        count = c_int()
        self._call("nvrtcGetNumSupportedArchs", byref(count))
        known = (c_int * count.value)()
        self._call("nvrtcGetSupportedArchs", known)
        if suited := [number for number in known if number // 10 == capability // 10 and number <= capability]:
            return max(suited)
        raise NoKernelError(
            f"NVRTC {self.version} compiles for sm_{min(known)} to sm_{max(known)}, and this GPU is sm_{capability}. "
            "Install a build of PyTorch for a version of CUDA that knows this GPU"
        )

    def cubin(self, source: str, options: Sequence[str], architecture: int) -> bytes:
        """The machine code, from the cache if it is there. A driver older than NVRTC takes it, but might refuse PTX."""
        key = code_cache.key_of("\n".join([self.version, str(architecture), *options, source]), _CONSTANT)
        return code_cache.stored_or_compiled(key, lambda: self.compile(source, options, architecture).cubin, "the GPU")

    def compile(self, source: str, options: Sequence[str], architecture: int) -> Compiled:
        flags = [option.encode() for option in (f"--gpu-architecture=sm_{architecture}", "--std=c++17", *options)]
        program = c_void_p()
        self._call("nvrtcCreateProgram", byref(program), source.encode(), b"kernel.cu", 0, None, None)
        try:
            code = self._functions["nvrtcCompileProgram"](program, len(flags), (c_char_p * len(flags))(*flags))
            log = self._read("ProgramLog", program).rstrip(b"\0").decode(errors="replace")
            self._check(code, log)
            return Compiled(self._read("CUBIN", program), log)
        finally:
            self._functions["nvrtcDestroyProgram"](byref(program))

    def _read(self, part: str, program: c_void_p) -> bytes:
        size = c_size_t()
        self._call(f"nvrtcGet{part}Size", program, byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        self._call(f"nvrtcGet{part}", program, buffer)
        return buffer.raw

    def _call(self, name: str, *arguments: Any) -> None:
        self._check(self._functions[name](*arguments), f"in {name}")

    def _check(self, code: int, log: str) -> None:
        if code:
            name = self._library.nvrtcGetErrorString(code).decode()
            detail = next((line for line in log.splitlines() if "error" in line), log).strip()[:_LONGEST_QUOTE]
            kind = NoRoomError if code == _OUT_OF_MEMORY else NoKernelError
            raise kind(f"NVRTC {self.version} could not compile its kernel ({name}: {detail})")


compiler_for = functools.cache(Compiler)

"""Compiles LLVM text to machine code for this processor, and keeps the result on disk."""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
import threading
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding as llvm

from torchvol.progress import explained_if_long

_lock = threading.Lock()
# Files kept on disk: in all, and of kernels that differ only in their constants.
_MOST_FILES = 2_000
_MOST_VARIANTS = 32
_CONSTANT = re.compile(r" 0x[0-9a-f]{16}")
_FAMILY_DIGITS = 16


class MachineCode(NamedTuple):
    """The address of a function, which is valid as long as its engine lives."""

    engine: Any
    address: int


# The most recently used, last. A kernel that is still in use holds its own code.
_loaded: dict[str, MachineCode] = {}
_MOST_LOADED = 64


def load_kernel(text: str) -> MachineCode:
    """The function `kernel` that the text defines."""
    described = "\n".join([llvmlite.__version__, *_host(), text])
    family, variant = (hashlib.sha256(part.encode()).hexdigest() for part in (_CONSTANT.sub("", described), described))
    key = family[:_FAMILY_DIGITS] + variant[_FAMILY_DIGITS:]
    with _lock:
        if (loaded := _loaded.pop(key, None)) is None:
            if (code := _read_cached(key)) is None:
                with explained_if_long("compiling a large kernel for this processor. It is then cached"):
                    code = _compile(text)
                _write_cached(key, code)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            loaded = MachineCode(engine, engine.get_function_address("kernel"))
        _loaded[key] = loaded
        if len(_loaded) > _MOST_LOADED:
            del _loaded[next(iter(_loaded))]
        return loaded


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.cache
def is_allowed() -> bool:
    """Whether this process may run code that it generates. SELinux, a hardened service or a sandbox can forbid it."""
    try:
        llvm.check_jit_execution()
    except OSError:
        return False
    return True


def is_x86() -> bool:
    return _host()[0].startswith("x86_64")


def _target_machine() -> Any:
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def _compile(text: str) -> bytes:
    machine = _target_machine()
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    # The graph is already simplified. These passes tidy the address arithmetic around it.
    passes = llvm.create_new_module_pass_manager()
    passes.add_instruction_combine_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return bytes(machine.emit_object(module))


def _cache_folder() -> Path:
    if chosen := os.environ.get("TORCHVOL_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchvol"


def _read_cached(key: str) -> bytes | None:
    """The stored code, unless it is missing or fails its checksum."""
    try:
        stored = (_cache_folder() / key).read_bytes()
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):
        os.utime(_cache_folder() / key)
    checksum = stored[:32]
    code = stored[32:]
    return code if hashlib.sha256(code).digest() == checksum else None


def _write_cached(key: str, code: bytes) -> None:
    # Without a writable cache each process compiles for itself.
    with contextlib.suppress(OSError, RuntimeError):
        folder = _cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, partial = tempfile.mkstemp(dir=folder)
        try:
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(code).digest() + code)
            os.replace(partial, folder / key)
        finally:
            Path(partial).unlink(missing_ok=True)
        _prune(folder, key[:_FAMILY_DIGITS])


def _prune(folder: Path, family: str) -> None:
    """Delete the least recently used kernels. Any other file is left alone."""
    for prefix, most in ((family, _MOST_VARIANTS), ("", _MOST_FILES)):
        group = [name for name in os.listdir(folder) if name.startswith(prefix) and re.fullmatch("[0-9a-f]{64}", name)]
        if len(group) > most:
            for name in sorted(group, key=lambda name: (folder / name).stat().st_mtime_ns)[:-most]:
                (folder / name).unlink(missing_ok=True)

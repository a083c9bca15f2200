"""Compiles LLVM text to machine code for this processor, and keeps the result on disk."""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding as llvm

_lock = threading.Lock()
# The engines own the machine code, so they live as long as the process.
_loaded: dict[str, tuple[Any, int]] = {}


def load_kernel(text: str) -> int:
    """The address of the function `kernel` that the text defines."""
    key = hashlib.sha256("\n".join([llvmlite.__version__, *_host(), text]).encode()).hexdigest()
    with _lock:
        if key not in _loaded:
            code = _read_cached(key)
            if code is None:
                code = _compile(text)
                _write_cached(key, code)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = engine, engine.get_function_address("kernel")
        return _loaded[key][1]


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _target_machine() -> Any:
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def _compile(text: str) -> bytes:
    machine = _target_machine()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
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
    checksum, code = stored[:32], stored[32:]
    return code if hashlib.sha256(code).digest() == checksum else None


def _write_cached(key: str, code: bytes) -> None:
    # Without a writable cache each process compiles for itself.
    with contextlib.suppress(OSError, RuntimeError):
        folder = _cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, folder / key)

"""Compiles LLVM text to machine code for this processor, and loads it."""

import functools
import re
import threading
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding as llvm

from torchvol.engine import code_cache

_lock = threading.Lock()
_CONSTANT = re.compile(r" 0x[0-9a-f]{16}")


class MachineCode(NamedTuple):
    """The address of a function, which is valid as long as its engine lives."""

    engine: Any
    address: int


# The most recently used, last. A kernel that is still in use holds its own code.
_loaded: dict[str, MachineCode] = {}
_MOST_LOADED = 64


def load_kernel(text: str) -> MachineCode:
    """The function `kernel` that the text defines."""
    key = code_cache.key_of("\n".join([llvmlite.__version__, *_host(), text]), _CONSTANT)
    with _lock:
        if (loaded := _loaded.pop(key, None)) is None:
            code = code_cache.stored_or_compiled(key, lambda: _compile(text), "this processor")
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

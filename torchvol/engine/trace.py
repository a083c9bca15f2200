"""Turns a function of batched tensors into scalar nodes by watching the operators it runs.

The function runs once on small stand-in tensors. Each storage has a shadow array with one node per
element, and a tensor's nodes are read through its own strides, so views and in-place writes need no
rules. Lane 0 holds the real inputs. The others are foreign, which exposes a step that mixes lanes.
This is done with a dispatch mode because `make_fx` takes two seconds to import.
"""

import functools
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from torchvol.engine import lowering, tree
from torchvol.engine.graph import Graph, LoweringError, Node
from torchvol.engine.lowering import Nodes
from torchvol.engine.modes import has_hidden_part, outside_all_modes
from torchvol.engine.program import Program
from torchvol.engine.step import FlatFunction

_current: ContextVar["Tracing | None"] = ContextVar("tracing", default=None)


def trace(program: Program, function: FlatFunction, inputs: Sequence[Nodes], lanes: int = 2) -> list[Nodes]:
    """The nodes of `function(*inputs)` for one lane. Neither inputs nor results have a batch axis."""
    return outside_all_modes(lambda: Tracing(program, lanes).run(function, inputs))


def current_tracing() -> "Tracing | None":
    """The trace that the caller is part of, if any."""
    return _current.get()


class Tracing:
    """One run of a function, which adds its nodes to a program."""

    def __init__(self, program: Program, lanes: int) -> None:
        self.program = program
        self._lanes = lanes
        self._tracer = _Tracer(program.graph)

    def tensor_of(self, nodes: Nodes) -> Tensor:
        tensor = torch.ones((self._lanes, *nodes.shape), dtype=torch.float64, device="cpu")
        self._tracer.attach(tensor)[0, ...] = nodes
        return tensor

    def nodes_of(self, tensor: Tensor) -> Nodes:
        return _first_lane(self.program.graph, self._tracer.read(tensor), self._lanes)

    @np.errstate(all="ignore")
    def run(self, function: FlatFunction, inputs: Sequence[Nodes]) -> list[Nodes]:
        _current.set(self)
        tensors = list(map(self.tensor_of, inputs))
        try:
            with _CallGuard(self._tracer), self._tracer:
                results = function(*tensors)
        except (RuntimeError, IndexError) as error:
            raise LoweringError(f"it does not run on a batch of another size ({error})") from error
        if any(map(self._tracer.is_written, tensors)):
            raise LoweringError("it changes one of its arguments in place")
        return list(map(self.nodes_of, results))


def _first_lane(graph: Graph, nodes: Nodes, lanes: int) -> Nodes:
    if nodes.shape[:1] != (lanes,):
        raise LoweringError("one of its results does not have the batch as its first axis")
    for mine, other in zip(nodes[0, ...].flat, nodes[1, ...].flat, strict=True):
        if mine in (graph.foreign, graph.mixed) or not (
            other is graph.foreign or (other is mine and mine.op == "constant")
        ):
            raise LoweringError("it mixes the series of the batch")
    return lowering.elementwise(graph.number, nodes[0, ...])


class _CallGuard(TorchFunctionMode):
    """Refuses the calls that bypass the dispatcher, since they would freeze a stand-in value into the kernel.

    A tensor that the function closes over may be on any device, so each call is given a copy on the host.
    """

    def __init__(self, tracer: "_Tracer") -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "__array__"):
            raise LoweringError(f"it reads a tensor's values with {name}()")
        leaves = tree.flatten((args, kwargs))[0]
        if any(isinstance(leaf, Tensor) and has_hidden_part(leaf) for leaf in leaves):
            raise LoweringError("it closes over a tensor that is being transformed; pass that in as a parameter")
        if name != "__get__" and any(map(self._is_captured, leaves)):
            args, kwargs = tree.map_leaves(self._on_host, (args, kwargs))
        return func(*args, **(kwargs or {}))

    def _is_captured(self, leaf: Any) -> bool:
        return (
            isinstance(leaf, Tensor) and _has_storage(leaf) and not (self._tracer.is_traced(leaf) or leaf.requires_grad)
        )

    def _on_host(self, leaf: Any) -> Any:
        if not self._is_captured(leaf):
            return leaf
        with _disable_current_modes():
            return torch.from_numpy(leaf.numpy(force=True).copy())


class _Tracer(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import torch._dynamo.

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self._graph = graph
        self._shadows: dict[int, tuple[object, Nodes]] = {}
        self._written: set[int] = set()

    def attach(self, tensor: Tensor) -> Nodes:
        """Give the tensor's storage a new shadow, and return the tensor's view of it."""
        storage = tensor.untyped_storage()
        shadow = np.full(storage.nbytes() // tensor.element_size(), self._graph.foreign, dtype=object)
        # Holding the storage keeps its address from being reused.
        self._shadows[storage.data_ptr()] = (storage, shadow)
        return self.read(tensor)

    def is_traced(self, tensor: Tensor) -> bool:
        return _has_storage(tensor) and tensor.untyped_storage().data_ptr() in self._shadows

    def is_written(self, tensor: Tensor) -> bool:
        return _has_storage(tensor) and tensor.untyped_storage().data_ptr() in self._written

    def read(self, tensor: Tensor) -> Nodes:
        if not _has_storage(tensor):
            return np.full(tensor.shape, self._graph.constant(0.0))
        if not self.is_traced(tensor):
            _refuse_captured_gradient(tensor)
            return lowering.elementwise(self._graph.constant, tensor.numpy(force=True))
        shadow = self._shadows[tensor.untyped_storage().data_ptr()][1]
        if shadow.size * tensor.element_size() != tensor.untyped_storage().nbytes():
            raise LoweringError("it resizes a tensor, or views it as another type")
        strides = [stride * shadow.itemsize for stride in tensor.stride()]
        if tensor.is_contiguous():
            return shadow[tensor.storage_offset() :][: tensor.numel()].reshape(tensor.shape)
        return np.lib.stride_tricks.as_strided(shadow[tensor.storage_offset() :], tensor.shape, strides)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.ops.aten._efficientzerotensor.default:
            # Autograd's zeros without memory would have nothing to shadow.
            func = torch.ops.aten.zeros.default
        name = lowering.operator_name(func)
        tensors = [leaf for leaf in tree.flatten((args, kwargs))[0] if isinstance(leaf, Tensor)]
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise LoweringError(f"it draws random numbers with {func}; pass them in as data")
        for tensor in tensors:
            if not self.is_traced(tensor):
                _refuse_captured_gradient(tensor)
        if (func.is_view or torch.Tag.inplace_view in func.tags) and not name.startswith("resize"):
            return func(*args, **kwargs)
        if func._schema.is_mutable:
            return self._write_in_place(func, name, args, kwargs)
        if name in lowering.SHAPE_ONLY or name in lowering.UNINITIALIZED or not any(map(self.is_traced, tensors)):
            result = func(*args, **kwargs)
            for tensor in tree.flatten(result)[0]:
                if isinstance(tensor, Tensor) and _has_storage(tensor):
                    known = tensor.zero_() if name in lowering.UNINITIALIZED else tensor
                    self._store(tensor, known.numpy(force=True).astype(object), fresh=True)
            return result
        nodes = self._lower(func, name, args, kwargs)
        result = func(*args, **kwargs)
        self._store(result, nodes, fresh=True)
        return result

    def _write_in_place(self, func: Any, name: str, args: Any, kwargs: Any) -> Tensor:
        target = args[0]
        if "out" in kwargs or (target.numel() and not self.is_traced(target)):
            raise LoweringError(f"it writes to a tensor made elsewhere with {func}")
        self._store(target, self._lower(func, name, args, kwargs), fresh=False)
        self._written.add(target.untyped_storage().data_ptr())
        return func(*args, **kwargs)

    def _store(self, tensor: Tensor, nodes: Nodes, *, fresh: bool) -> None:
        if not _has_storage(tensor):
            return
        convert = self._graph.condition if tensor.dtype == torch.bool else self._graph.number
        nodes = lowering.elementwise(convert, nodes).reshape(tensor.shape)
        (self.attach(tensor) if fresh else self.read(tensor))[...] = nodes

    def _lower(self, func: Any, name: str, args: Any, kwargs: Any) -> Nodes:
        try:
            return self._apply_rule(func, name, args, kwargs)
        except ValueError as error:  # NumPy's, for shapes that don't fit.
            raise LoweringError(f"it does not run on a batch of another size ({error})") from error

    def _apply_rule(self, func: Any, name: str, args: Any, kwargs: Any) -> Nodes:
        if name in lowering.REARRANGING:
            return self._rearrange(func, name, args, kwargs)
        if name in lowering.WHOLE_ARRAY:
            arrays = [self.read(arg) if isinstance(arg, Tensor) else arg for arg in args]
            return np.asarray(lowering.WHOLE_ARRAY[name](*arrays, **kwargs), dtype=object)
        if name == "polygamma" and args[0] == 1:
            name, args = "trigamma", args[1:]
        rounds = kwargs.get("rounding_mode") or (name.startswith("bitwise") and args[0].dtype != torch.bool)
        if name not in lowering.ELEMENTWISE or rounds:
            raise LoweringError(f"the compiler does not know the operator {func}")
        options = {key: value for key, value in kwargs.items() if key != "rounding_mode"}
        rule = functools.partial(lowering.ELEMENTWISE[name], **options)
        return lowering.elementwise(rule, *map(self._operand, args))

    def _operand(self, argument: Any) -> Nodes | Node | None:
        if isinstance(argument, Tensor):
            return self.read(argument)
        return None if argument is None else self._graph.constant(argument)

    def _rearrange(self, func: Any, name: str, args: Any, kwargs: Any) -> Nodes:
        def numbered(tensor: Tensor) -> Tensor:
            numbers = lowering.elementwise(lambda node: node.index, self.read(tensor))
            return torch.from_numpy(numbers.astype(float))

        if name == "_to_copy":
            dtype = kwargs.get("dtype") or args[0].dtype
            if args[0].is_floating_point() and dtype not in (args[0].dtype, torch.float64, torch.bool):
                raise LoweringError(f"it rounds a number to {dtype}")
            return self.read(args[0])
        positions = [leaf for leaf in tree.flatten(args[1:])[0] if isinstance(leaf, Tensor)]
        if any(node.op != "constant" for index in positions for node in self.read(index).flat):
            raise LoweringError(f"it indexes by the data with {func}; use torch.where")
        if name == "constant_pad_nd" and len(args) > 2:
            args = (*args[:2], self._graph.constant(args[2]).index)
        moved = func(tree.map_leaves(numbered, args[0]), *args[1:], **kwargs)
        return lowering.elementwise(lambda number: self._graph.nodes[int(number)], moved.numpy())


def _has_storage(tensor: Tensor) -> bool:
    if tensor.is_meta or tensor._is_zerotensor():
        raise LoweringError("it uses a tensor that has no memory")
    return tensor.numel() > 0


def _refuse_captured_gradient(tensor: Tensor) -> None:
    if tensor.requires_grad and _has_storage(tensor):
        raise LoweringError("it closes over a tensor that needs a gradient; pass that in as a parameter")

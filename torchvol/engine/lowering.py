"""What each ATen operator does to arrays of scalar nodes. Views need no entry: see `trace`."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchvol.engine import scalar_math as sm
from torchvol.engine.graph import Node, Operand

Nodes = np.ndarray
Dims = int | Sequence[int] | None


def _primitive(op: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(op, *others)


def _softplus_backward(grad: Node, x: Node, beta: Node, threshold: Node) -> Node:
    return (x * beta > threshold).where(grad, grad * sm.sigmoid(x * beta))


def _nan_to_num(x: Node, nan: Node | None = None, high: Node | None = None, low: Node | None = None) -> Node:
    largest = float(np.finfo(float).max)
    finite = (x > largest).where(high or largest, (x < -largest).where(low or -largest, x))
    return sm.is_nan(x).where(nan or 0.0, finite)


_PRIMITIVES = (
    *("mul", "neg", "abs", "reciprocal", "sqrt", "exp", "log", "floor", "lt", "le", "eq"),
    *("erf", "erfc", "sin", "cos", "tan"),
)

# Applied to one element at a time, after broadcasting.
ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: _primitive(op) for op in _PRIMITIVES},
    **{f"{kind}_{op}": _primitive(op) for kind in ("logical", "bitwise") for op in ("and", "or", "not")},
    "add": lambda a, b, alpha=1.0: a + b * alpha,
    "sub": lambda a, b, alpha=1.0: a - b * alpha,
    "rsub": lambda a, b, alpha=1.0: b - a * alpha,
    "div": lambda a, b: a / b,
    "addcmul": lambda a, b, c, value=1.0: a + b * c * value,
    "addcdiv": lambda a, b, c, value=1.0: a + b / c * value,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "gt": operator.gt,
    "ge": operator.ge,
    "ne": lambda a, b: ~a.apply("eq", b),
    "where": _primitive("select"),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "copy": lambda _, source, non_blocking=None: source,
    "fill": lambda _, value: value,
    "zero": lambda x: x.graph.constant(0.0),
    "isnan": sm.is_nan,
    "isinf": lambda x: abs(x).apply("eq", math.inf),
    "nan_to_num": _nan_to_num,
    "sgn": sm.sign,
    "sign": sm.sign,
    "maximum": sm.maximum,
    "minimum": sm.minimum,
    "clamp": sm.clamp,
    "clamp_min": sm.maximum,
    "clamp_max": sm.minimum,
    "relu": lambda x: sm.maximum(x, 0.0),
    "threshold_backward": lambda grad, x, threshold: (x <= threshold).where(0.0, grad),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": sm.power,
    "log1p": sm.log1p,
    "expm1": sm.expm1,
    "logaddexp": sm.logaddexp,
    "digamma": sm.digamma,
    "trigamma": sm.trigamma,
    "lgamma": lambda x: sm.lgamma(x) if x.varying else x.apply("lgamma"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "ceil": lambda x: -(-x).apply("floor"),
    "trunc": lambda x: (x < 0).where(-abs(x).apply("floor"), x.apply("floor")),
    "atan": sm.atan,
    "asin": lambda x: sm.atan(x / ((1 - x) * (1 + x)).apply("sqrt")),
    "acos": lambda x: 2 * sm.atan(((1 - x) / (1 + x)).apply("sqrt")),
    "sinh": lambda x: (sm.expm1(x) - sm.expm1(-x)) / 2,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) / 2,
    "asinh": sm.asinh,
    "acosh": lambda x: sm.asinh((x - 1).apply("sqrt") * (x + 1).apply("sqrt")),
    "atanh": lambda x: (sm.log1p(x) - sm.log1p(-x)) / 2,
    "special_log_ndtr": sm.log_ndtr,
    "tanh": sm.tanh,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "sigmoid": sm.sigmoid,
    "sigmoid_backward": lambda grad, y: grad * y * (1 - y),
    "softplus": sm.softplus,
    "softplus_backward": _softplus_backward,
}

# These only move elements about or pad with zeros, so PyTorch itself can run them on node numbers.
REARRANGING = {
    *("cat", "stack", "clone", "_to_copy", "_unsafe_view", "flip", "roll", "repeat", "tril", "triu"),
    *("diag_embed", "index", "index_select", "gather", "constant_pad_nd"),
    *("select_backward", "slice_backward", "diagonal_backward"),
}

# Their result depends on the shape of their tensor argument, not on its values.
SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
UNINITIALIZED = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}


def elementwise(function: Callable[..., Any], *arrays: Any) -> Nodes:
    boxed = [np.asarray(array, dtype=object) for array in arrays]
    # A folded NaN raises the processor's invalid flag, which NumPy would report as its own.
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*boxed), dtype=object)


def _reduce(combine: Callable[[Node, Node], Operand], empty: float | None = None) -> Callable[..., Nodes]:
    def reduction(x: Nodes, dim: Dims = None, keepdim: bool = False, dtype: object = None) -> Nodes:
        axes = (dim,) if isinstance(dim, int) else tuple(dim or range(x.ndim))
        if x.size == 0:
            return np.full(np.zeros(x.shape).sum(axes, keepdims=True).shape, empty, dtype=object)
        for axis in axes if x.ndim else ():
            x = np.frompyfunc(combine, 2, 1).reduce(x, axis=axis, keepdims=True)
        return x

    return reduction


_sum = _reduce(operator.add, 0.0)
_largest = _reduce(sm.maximum)


def _mean(x: Nodes, dim: Dims = None, keepdim: bool = False, dtype: object = None) -> Nodes:
    total = _sum(x, dim)
    return total / (x.size / total.size)


def _logsumexp(x: Nodes, dim: Dims, keepdim: bool = False) -> Nodes:
    shift = elementwise(lambda top: (abs(top) < math.inf).where(top, 0.0), _largest(x, dim))
    return shift + elementwise(_primitive("log"), _sum(_exp(x - shift), dim))


def _exp(x: Nodes) -> Nodes:
    return elementwise(_primitive("exp"), x)


def _softmax(x: Nodes, dim: int, half_to_float: bool) -> Nodes:
    weights = _exp(x - _largest(x, dim))
    return weights / _sum(weights, dim)


# Applied to whole arrays. The tracer gives each result the shape that PyTorch gave it.
WHOLE_ARRAY: dict[str, Callable[..., Nodes]] = {
    "sum": _sum,
    "mean": _mean,
    "amax": _largest,
    "amin": _reduce(sm.minimum),
    "any": _reduce(operator.or_, False),
    "all": _reduce(operator.and_, True),
    "logsumexp": _logsumexp,
    "cumsum": lambda x, dim, dtype=None: np.cumsum(x, axis=dim),
    "_softmax": _softmax,
    "_softmax_backward_data": lambda grad, y, dim, dtype: y * (grad - _sum(grad * y, dim)),
    "_log_softmax": lambda x, dim, half_to_float: x - _logsumexp(x, dim),
    "_log_softmax_backward_data": lambda grad, y, dim, dtype: grad - _exp(y) * _sum(grad, dim),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), np.matmul),
    "addmm": lambda bias, a, b, beta=1.0, alpha=1.0: bias * beta + np.matmul(a, b) * alpha,
}


@functools.cache
def operator_name(function: Any) -> str:
    """`add` for every overload of `add` and `add_`."""
    return str(function.overloadpacket.__name__).removesuffix("_")

"""Vector code for each primitive of the scalar graph. LLVM has no vector log or exp, so they are here."""

import math
import sys
from collections.abc import Sequence

import numpy as np

from torchvol.engine.cpu.assembler import Assembler

_FRACTION_BITS = (1 << 52) - 1
_BITS_OF_ONE = 1023 << 52
# ln 2 in two parts. The first has 32 bits, so its product with any exponent is exact.
_LN2_HIGH = 2977044471 / 2**32
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2**52

_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
# Rare inside a time loop, so one call to the C library for each lane will do.
_C_LIBRARY = {"erf", "erfc", "lgamma", "sin", "cos", "tan"}


def emit(asm: Assembler, op: str, args: Sequence[str]) -> str:
    if op in ("add", "sub", "mul"):
        return asm.arithmetic(op, *args)
    if op in _COMPARISONS:
        return asm.compare(_COMPARISONS[op], *args)
    if op in _INTRINSICS:
        return asm.call(f"llvm.{_INTRINSICS[op]}.v{asm.width}f64", asm.floats, *args)
    if op in _C_LIBRARY:
        return asm.pack([asm.call(op, "double", lane) for lane in asm.unpack(args[0])])
    match op:
        case "neg":
            return asm.let(f"fneg {asm.floats} {args[0]}")
        case "reciprocal":
            return asm.arithmetic("div", asm.number(1), args[0])
        case "and" | "or":
            return asm.let(f"{op} {asm.masks} {args[0]}, {args[1]}")
        case "not":
            return asm.let(f"xor {asm.masks} {args[0]}, {asm.truth(True)}")
        case "select":
            return asm.select(*args)
    return {"exp": _exp, "log": _log, "mantissa": _mantissa, "exponent": _exponent}[op](asm, args[0])


def _multiply_add(asm: Assembler, a: str, b: str, c: str) -> str:
    return asm.arithmetic("add", asm.arithmetic("mul", a, b), c)


def _polynomial(asm: Assembler, x: str, coefficients: Sequence[float]) -> str:
    """Estrin's scheme: its short dependency chain matters when the result feeds the next time step."""
    terms = [asm.number(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        odd_one = terms[-1:] if len(terms) % 2 else []
        terms = [_multiply_add(asm, high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms += odd_one
        x = asm.arithmetic("mul", x, x)
    return terms[0]


def _economized(taylor: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Fewer coefficients for the same accuracy on [low, high], by dropping Chebyshev terms."""
    coefficients = np.array(taylor)
    while len(coefficients) > terms:
        basis = np.polynomial.Chebyshev.basis(len(coefficients) - 1, domain=[low, high])
        powers = basis.convert(kind=np.polynomial.Polynomial).coef
        coefficients = (coefficients - powers * coefficients[-1] / powers[-1])[:-1]
    return coefficients.tolist()


# (e^r - 1 - r) / r² for |r| ≤ ln(2)/2, and (2 atanh(s) - 2s) / s³ in powers of s² for |s| ≤ 0.172.
_EXP_TAIL = _economized([1 / math.factorial(order) for order in range(2, 15)], -0.347, 0.347, 10)
_LOG_TAIL = _economized([2 / order for order in range(3, 25, 2)], 0.0, 0.0295, 7)


def _exp(asm: Assembler, x: str) -> str:
    """e^x = 2^n e^r with n = round(x / ln 2). 2^n is applied in two halves, to reach subnormals and infinity."""
    x = asm.select(asm.compare("ogt", x, asm.number(710)), asm.number(710), x)
    x = asm.select(asm.compare("olt", x, asm.number(-746)), asm.number(-746), x)
    shifted = _multiply_add(asm, x, asm.number(1 / math.log(2)), asm.number(_ROUNDER))
    n = asm.arithmetic("sub", shifted, asm.number(_ROUNDER))
    r = _multiply_add(asm, n, asm.number(-_LN2_LOW), _multiply_add(asm, n, asm.number(-_LN2_HIGH), x))
    tail = _multiply_add(asm, asm.arithmetic("mul", r, r), _polynomial(asm, r, _EXP_TAIL), r)
    both = asm.bitwise("add", asm.bits_of(shifted), 2 * 1023)
    half = asm.bitwise("lshr", both, 1)
    other_half = asm.let(f"sub {asm.integers} {both}, {half}")
    first, second = (asm.from_bits(asm.bitwise("shl", part, 52)) for part in (half, other_half))
    return asm.arithmetic("mul", _multiply_add(asm, tail, first, first), second)


def _unbiased_exponent(asm: Assembler, bits: str) -> str:
    as_fraction = asm.bitwise("or", asm.bitwise("lshr", bits, 52), (1023 + 52) << 52)
    return asm.arithmetic("sub", asm.from_bits(as_fraction), asm.number(2**52 + 1023))


def _log(asm: Assembler, x: str) -> str:
    """ln x = n ln 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^n m and √½ ≤ m < √2."""
    bits_of_root_half = int(np.float64(math.sqrt(0.5)).view(np.int64))
    subnormal = asm.compare("olt", x, asm.number(sys.float_info.min))
    normal = asm.select(subnormal, asm.arithmetic("mul", x, asm.number(2.0**54)), x)
    bits = asm.bitwise("add", asm.bits_of(normal), _BITS_OF_ONE - bits_of_root_half)
    n = asm.arithmetic("sub", _unbiased_exponent(asm, bits), asm.select(subnormal, asm.number(54), asm.number(0)))
    m = asm.from_bits(asm.bitwise("add", asm.bitwise("and", bits, _FRACTION_BITS), bits_of_root_half))
    s = asm.arithmetic("div", asm.arithmetic("sub", m, asm.number(1)), asm.arithmetic("add", m, asm.number(1)))
    square = asm.arithmetic("mul", s, s)
    series = _multiply_add(asm, square, _polynomial(asm, square, _LOG_TAIL), asm.number(2))
    result = _multiply_add(asm, s, series, asm.arithmetic("mul", n, asm.number(math.log(2))))
    not_positive = asm.select(asm.compare("oeq", x, asm.number(0)), asm.number(-math.inf), asm.number(math.nan))
    result = asm.select(asm.compare("olt", x, asm.number(math.inf)), result, x)
    return asm.select(asm.compare("ogt", x, asm.number(0)), result, not_positive)


def _mantissa(asm: Assembler, x: str) -> str:
    """m in x = 2^n m with 1 ≤ m < 2."""
    return asm.from_bits(asm.bitwise("or", asm.bitwise("and", asm.bits_of(x), _FRACTION_BITS), _BITS_OF_ONE))


def _exponent(asm: Assembler, x: str) -> str:
    """n in x = 2^n m, or NaN unless x is a positive normal number."""
    n = _unbiased_exponent(asm, asm.bits_of(x))
    # Zero gives -1023. Infinity, NaN and the sign bit give 1024 or more.
    size = asm.call(f"llvm.fabs.v{asm.width}f64", asm.floats, n)
    invalid = asm.let(f"sext {asm.masks} {asm.compare('ogt', size, asm.number(1022))} to {asm.integers}")
    return asm.from_bits(asm.let(f"or {asm.integers} {asm.bits_of(n)}, {invalid}"))

"""Vector code for each primitive of the scalar graph. LLVM has no vector log or exp, so they are here."""

import math
from collections.abc import Sequence

import numpy as np

from torchvol.engine.cpu.assembler import DOUBLE, SINGLE, Assembler
from torchvol.engine.program import SINGLE_EXP_RANGE

# ln 2 in two parts. The first is short, so its product with any exponent is exact.
_LN2_PARTS = {DOUBLE: (2977044471 / 2**32, 1.9082149292705877e-10), SINGLE: (355 / 512, math.log(2) - 355 / 512)}
# Beyond these, e^x in float64 is 0 or infinite.
_EXP_RANGE = {DOUBLE: (-746, 710), SINGLE: SINGLE_EXP_RANGE}

_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
# Rare inside a time loop, so one call to the C library for each lane will do.
_C_LIBRARY = {"erf", "erfc", "lgamma", "sin", "cos", "tan"}


def emit(asm: Assembler, op: str, args: Sequence[str]) -> str:
    if op in ("add", "sub", "mul", "div"):
        return asm.arithmetic(op, *args)
    if op in _COMPARISONS:
        return asm.compare(_COMPARISONS[op], *args)
    if op in _INTRINSICS:
        return asm.intrinsic(_INTRINSICS[op], args[0])
    if op in _C_LIBRARY:
        double = Assembler(asm.text, asm.width, DOUBLE)
        lanes = double.unpack(double.converted(args[0], asm))
        return asm.converted(double.pack([asm.call(op, "double", lane) for lane in lanes]), double)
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
_EXP_SERIES = [1 / math.factorial(order) for order in range(2, 15)]
_LOG_SERIES = [2 / order for order in range(3, 25, 2)]
_EXP_TAIL = {DOUBLE: _economized(_EXP_SERIES, -0.347, 0.347, 10), SINGLE: _economized(_EXP_SERIES, -0.347, 0.347, 5)}
_LOG_TAIL = {DOUBLE: _economized(_LOG_SERIES, 0.0, 0.0295, 7), SINGLE: _economized(_LOG_SERIES, 0.0, 0.0295, 3)}


def _exp(asm: Assembler, x: str) -> str:
    """e^x = 2^n e^r with n = round(x / ln 2)."""
    fraction_bits = asm.format.fraction_bits
    bias = asm.format.bias
    lowest, highest = map(asm.number, _EXP_RANGE[asm.format])
    x = asm.select(asm.compare("ogt", x, highest), highest, x)
    x = asm.select(asm.compare("olt", x, lowest), lowest, x)
    # Adding this rounds to a whole number, and leaves that number in the low bits.
    rounder = asm.number(1.5 * 2**fraction_bits)
    shifted = _multiply_add(asm, x, asm.number(1 / math.log(2)), rounder)
    n = asm.arithmetic("sub", shifted, rounder)
    high, low = _LN2_PARTS[asm.format]
    r = _multiply_add(asm, n, asm.number(-low), _multiply_add(asm, n, asm.number(-high), x))
    tail = _multiply_add(asm, asm.arithmetic("mul", r, r), _polynomial(asm, r, _EXP_TAIL[asm.format]), r)
    if asm.format is SINGLE:
        power = asm.from_bits(asm.bitwise("shl", asm.bitwise("add", asm.bits_of(shifted), bias), fraction_bits))
        return _multiply_add(asm, tail, power, power)
    # 2^n is applied in two halves, to reach subnormals and infinity.
    both = asm.bitwise("add", asm.bits_of(shifted), 2 * bias)
    half = asm.bitwise("lshr", both, 1)
    other_half = asm.let(f"sub {asm.integers} {both}, {half}")
    first, second = (asm.from_bits(asm.bitwise("shl", part, fraction_bits)) for part in (half, other_half))
    return asm.arithmetic("mul", _multiply_add(asm, tail, first, first), second)


def _unbiased_exponent(asm: Assembler, bits: str) -> str:
    fraction_bits = asm.format.fraction_bits
    bias = asm.format.bias
    as_fraction = asm.bitwise("or", asm.bitwise("lshr", bits, fraction_bits), (bias + fraction_bits) << fraction_bits)
    return asm.arithmetic("sub", asm.from_bits(as_fraction), asm.number(2**fraction_bits + bias))


def _log(asm: Assembler, x: str) -> str:
    """ln x = n ln 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^n m and √½ ≤ m < √2."""
    fraction_bits = asm.format.fraction_bits
    bias = asm.format.bias
    bits_of_one = bias << fraction_bits
    bits_of_root_half = ((bias - 1) << fraction_bits) + round((math.sqrt(2) - 1) * 2**fraction_bits)
    normal = x
    raised_by = None
    if asm.format is DOUBLE:
        is_subnormal = asm.compare("olt", x, asm.number(2.0 ** (1 - bias)))
        normal = asm.select(is_subnormal, asm.arithmetic("mul", x, asm.number(2.0**54)), x)
        raised_by = asm.select(is_subnormal, asm.number(54), asm.number(0))
    bits = asm.bitwise("add", asm.bits_of(normal), bits_of_one - bits_of_root_half)
    n = _unbiased_exponent(asm, bits)
    if raised_by is not None:
        n = asm.arithmetic("sub", n, raised_by)
    m = asm.from_bits(asm.bitwise("add", asm.bitwise("and", bits, (1 << fraction_bits) - 1), bits_of_root_half))
    s = asm.arithmetic("div", asm.arithmetic("sub", m, asm.number(1)), asm.arithmetic("add", m, asm.number(1)))
    square = asm.arithmetic("mul", s, s)
    series = _multiply_add(asm, square, _polynomial(asm, square, _LOG_TAIL[asm.format]), asm.number(2))
    result = _multiply_add(asm, s, series, asm.arithmetic("mul", n, asm.number(math.log(2))))
    not_positive = asm.select(asm.compare("oeq", x, asm.number(0)), asm.number(-math.inf), asm.number(math.nan))
    result = asm.select(asm.compare("olt", x, asm.number(math.inf)), result, x)
    return asm.select(asm.compare("ogt", x, asm.number(0)), result, not_positive)


def _mantissa(asm: Assembler, x: str) -> str:
    """m in x = 2^n m with 1 ≤ m < 2."""
    fraction = asm.bitwise("and", asm.bits_of(x), (1 << asm.format.fraction_bits) - 1)
    return asm.from_bits(asm.bitwise("or", fraction, asm.format.bias << asm.format.fraction_bits))


def _exponent(asm: Assembler, x: str) -> str:
    """n in x = 2^n m, or NaN unless x is a positive normal number."""
    n = _unbiased_exponent(asm, asm.bits_of(x))
    # Zero gives -bias. Infinity, NaN and the sign bit give more than the bias.
    is_invalid = asm.compare("ogt", asm.intrinsic("fabs", n), asm.number(asm.format.bias - 1))
    all_ones = asm.let(f"sext {asm.masks} {is_invalid} to {asm.integers}")
    return asm.from_bits(asm.let(f"or {asm.integers} {asm.bits_of(n)}, {all_ones}"))

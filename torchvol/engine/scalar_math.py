"""Functions of scalar nodes that are built from the graph's primitives, so no back end needs them."""

import math

from torchvol.engine.graph import Node, Operand


def is_nan(x: Node) -> Node:
    return ~x.apply("eq", x)


def maximum(a: Node, b: Operand) -> Node:
    """The larger one, or NaN if either is, as in PyTorch."""
    return ((a > b) | is_nan(a)).where(a, b)


def minimum(a: Node, b: Operand) -> Node:
    return ((a < b) | is_nan(a)).where(a, b)


def clamp(x: Node, lower: Operand | None = None, upper: Operand | None = None) -> Node:
    x = x if lower is None else maximum(x, lower)
    return x if upper is None else minimum(x, upper)


def sign(x: Node) -> Node:
    return (x > 0).where(1.0, (x < 0).where(-1.0, 0.0))


def log1p(x: Node) -> Node:
    rounded = 1 + x
    # The second term restores what the addition rounded away.
    lost = ((rounded > 0) & (rounded < math.inf)).where((x - (rounded - 1)) / rounded, 0.0)
    return rounded.apply("log") + lost


def expm1(x: Node) -> Node:
    series: Operand = 1.0
    for order in range(14, 1, -1):
        series = 1 + x * (1 / order) * series
    return (abs(x) < 0.35).where(x * series, x.apply("exp") - 1)


def tanh(x: Node) -> Node:
    decay = expm1(-2 * abs(x))
    return -sign(x) * decay / (2 + decay)


def asinh(x: Node) -> Node:
    size = abs(x)
    moderate = log1p(size + size * size / (1 + (1 + size * size).apply("sqrt")))
    return sign(x) * (size > 1e100).where(size.apply("log") + math.log(2), moderate)


def atan(x: Node) -> Node:
    """Invert a large argument, halve the angle twice, and use the series there."""
    is_large = abs(x) > 1
    reduced = is_large.where(1 / x, x)
    for _ in range(2):
        reduced = reduced / (1 + (1 + reduced * reduced).apply("sqrt"))
    series: Operand = 0.0
    for order in range(23, 0, -2):
        series = 1 / order - reduced * reduced * series
    angle = 4 * reduced * series
    return is_large.where(sign(x) * (math.pi / 2) - angle, angle)


def sigmoid(x: Node) -> Node:
    return 1 / (1 + (-x).apply("exp"))


def softplus(x: Node, beta: Operand = 1.0, threshold: Operand = 20.0) -> Node:
    return (x * beta > threshold).where(x, log1p((x * beta).apply("exp")) / beta)


def logaddexp(a: Node, b: Node) -> Node:
    return a.apply("eq", b).where(a + math.log(2), maximum(a, b) + log1p((-abs(a - b)).apply("exp")))


def power(base: Node, exponent: Node) -> Node:
    if exponent.op == "constant" and abs(exponent.value) <= 8 and float(2 * exponent.value).is_integer():
        whole, half = divmod(abs(exponent.value), 1)
        result = base.apply("sqrt") if half else base.graph.constant(1.0)
        for _ in range(int(whole)):
            result = result * base
        return 1 / result if exponent.value < 0 else result
    size = (exponent * abs(base).apply("log")).apply("exp")
    odd_sign = _is_whole(exponent * 0.5).where(1.0, _is_whole(exponent).where(-1.0, math.nan))
    return exponent.apply("eq", 0.0).where(1.0, (base < 0).where(odd_sign * size, size))


def _is_whole(x: Node) -> Node:
    return x.apply("floor").apply("eq", x)


def _sine_of_turns(x: Node) -> Node:
    """sin(π r) for r = x less the nearest whole number, by its series, since a library call would not vectorize."""
    angle = math.pi * (x - (x + 0.5).apply("floor"))
    series: Operand = 0.0
    for order in range(21, 0, -2):
        series = 1 / math.factorial(order) - angle * angle * series
    return angle * series


def _stepped_up(x: Node) -> tuple[Node, Node, Node, Node]:
    """p = x, or 1 - x if x is negative; f = p + 10; Π (p + k) / f over k from 0 to 9; and Σ 1 / (p + k)."""
    positive = (x < 0).where(1 - x, x)
    far = positive + 10
    product = positive / far
    slope = 1 / far
    for shift in range(1, 10):
        factor = (positive + shift) / far
        slope = slope * factor + product / far
        product = product * factor
    return positive, far, product, slope / product


def digamma(x: Node) -> Node:
    """Reflect to the right half-line, step up by ten, and use the asymptotic series there."""
    _, far, _, steps = _stepped_up(x)
    series: Operand = 0.0
    for coefficient in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = 1 / far / far * (series + coefficient)
    result = far.apply("log") - 0.5 / far - series - steps
    cosine = abs(_sine_of_turns(x + 0.5))
    return (x < 0).where(result - math.pi * cosine / _sine_of_turns(x), result)


def trigamma(x: Node) -> Node:
    """The derivative of `digamma`, in the same three steps."""
    positive, far, _, _ = _stepped_up(x)
    series: Operand = 0.0
    for coefficient in (7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6):
        series = 1 / far / far * (series + coefficient)
    result = (1 + 0.5 / far + series) / far
    for shift in range(9, -1, -1):
        result = result + 1 / (positive + shift) / (positive + shift)
    reflection = math.pi / _sine_of_turns(x)
    return (x < 0).where(reflection * reflection - result, result)


def lgamma(x: Node) -> Node:
    """As `digamma`, with Stirling's series. It has no branch, which suits time loops and GPUs."""
    positive, far, steps, _ = _stepped_up(x)
    series: Operand = 0.0
    for coefficient in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series / far / far + coefficient
    steps = (x < 0).where(steps / abs(_sine_of_turns(x)) * math.pi, steps)
    result = (positive - 0.5) * far.apply("log") - far + math.log(2 * math.pi) / 2 + series / far - steps.apply("log")
    return (abs(x) < math.inf).where((x < 0).where(-result, result), abs(x))


def _erfc_fraction(x: Node) -> Node:
    """exp(-x²) / (√π erfc x), by Laplace's continued fraction. It has all its digits from x = 2.5."""
    fraction = x
    for order in range(30, 0, -1):
        fraction = x + order / 2 / fraction
    return fraction


def log_ndtr(x: Node) -> Node:
    """The logarithm of the normal distribution function, also where the function itself underflows."""
    size = abs(x) * math.sqrt(0.5)
    tail = size.apply("erfc") / 2
    far_left = -size * size - (2 * math.sqrt(math.pi) * _erfc_fraction(size)).apply("log")
    return (x > 0).where(log1p(-tail), (size < 5).where(tail.apply("log"), far_left))

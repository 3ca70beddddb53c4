"""The value of a parsed expression: exact where it is rational, and otherwise to 40 digits.

Variables take fixed, irregular values at three sample points. Two expressions that agree there to
40 digits are the same function for every practical purpose, and no algebra is needed to see it.
"""

import math
from fractions import Fraction
from functools import reduce
from hashlib import sha256
from typing import Any

import mpmath
import sympy

from alft.answers.maths.latex import Parsed, Unreadable

Value = Any
"""A Fraction, or an mpmath number."""

MAX_BITS = 12_000
MAX_FACTORIAL = 1000
DIGITS = 40
POINTS = range(3)

_mp = mpmath.MPContext()  # Our own, so that no other library's setting can change a key.
_mp.dps = 110
_ROUNDING = _mp.mpf(10) ** -90
_CONSTANTS = {"pi": +_mp.pi, "e": +_mp.e, "i": _mp.mpc(0, 1), "oo": _mp.inf}
_FUNCTIONS = "sin cos tan sec csc cot asin acos atan asec acsc acot sinh cosh tanh exp log"


def variables(parsed: Parsed, node: Any) -> set[str]:
    names = (parsed.leaves.get(symbol, str(symbol)) for symbol in node.free_symbols)
    return {name for name in names if isinstance(name, str) and name not in _CONSTANTS}


def evaluate(parsed: Parsed, node: Any, point: int = 0, **fixed: Value) -> Value:
    if node.is_Rational:
        return Fraction(int(node.p), int(node.q))
    if node.is_Symbol or node is sympy.E:
        leaf = parsed.leaves.get(node, "e" if node is sympy.E else str(node))
        if isinstance(leaf, Fraction):
            return leaf
        return {**_CONSTANTS, **fixed}.get(leaf, _sample(leaf, point))
    arguments = [evaluate(parsed, argument, point, **fixed) for argument in node.args]
    try:
        return _bounded(_apply(type(node).__name__, arguments))
    except (ArithmeticError, TypeError, ValueError) as error:
        raise Unreadable from error


def add(*terms: Value) -> Value:
    if all(isinstance(term, Fraction) for term in terms):
        return sum(terms)
    inexact = [_inexact(term) for term in terms]
    return _chopped(_mp.fsum(inexact), max(map(abs, inexact)))


def divide(top: Value, bottom: Value) -> Value:
    if bottom == 0:
        raise Unreadable
    return _multiply(top, 1 / bottom)


def spell(value: Value) -> str:
    """Equal for equal values. A rational reads as `str(Fraction)`, however it was reached."""
    value = _simplest(value)
    if isinstance(value, Fraction):
        return str(value)
    if value.imag:
        return f"{spell(value.real)}+{spell(value.imag)}i"
    return str(_mp.nstr(value, DIGITS))


def real(value: Value) -> Value:
    """The value in a form that can be ordered."""
    value = _inexact(_simplest(value))
    if value.imag:
        raise Unreadable
    return value


def _sample(name: str, point: int) -> Value:
    """Small and positive; large and negative; large with a sign that depends on the name."""
    draw = int.from_bytes(sha256(f"{name} {point}".encode()).digest())
    share = _mp.mpf(draw) / 2**256
    return (
        0.2 + share,
        -40 - 40 * share,
        (40 + 40 * share) * (-1 if name[0] in "bdfhquwyz" else 1),
    )[point]


def _apply(operation: str, arguments: list[Value]) -> Value:
    match operation, arguments:
        case "Add", _:
            return add(*arguments)
        case "Mul", _:
            return reduce(lambda a, b: _bounded(_multiply(a, b)), arguments)
        case "Pow", [base, exponent]:
            return _power(base, _simplest(exponent))
        case "Abs", [value]:
            return abs(value)
        case "floor" | "ceiling", [value]:
            rounding = math.floor if operation == "floor" else math.ceil
            return Fraction(rounding(_as_fraction(_simplest(value))))
        case "factorial", [value]:
            return _factorial(value)
        case "binomial", [n, k]:
            return divide(_factorial(n), _multiply(_factorial(k), _factorial(add(n, -k))))
        case "log", [value, base]:
            return divide(_mp.log(_inexact(value)), _mp.log(_inexact(base)))
        case _, [value] if operation in _FUNCTIONS.split():
            value = _inexact(value)
            if operation != "log" and abs(value) > 1e6:
                raise Unreadable
            result = getattr(_mp, operation)(value)
            return result if operation == "exp" else _chopped(result, min(abs(value), 1))
    raise Unreadable


def _multiply(a: Value, b: Value) -> Value:
    if isinstance(a, Fraction) and isinstance(b, Fraction):
        return a * b
    return _inexact(a) * _inexact(b)


def _power(base: Value, exponent: Value) -> Value:
    if isinstance(base, Fraction) and isinstance(exponent, Fraction) and exponent.denominator == 1:
        if abs(exponent) * (_bits(base) - 1) > MAX_BITS:
            raise Unreadable
        return base**exponent
    if abs(exponent) > MAX_BITS:
        raise Unreadable
    base = _inexact(base)
    if (
        isinstance(exponent, Fraction)
        and exponent.denominator % 2
        and not base.imag
        and base.real < 0
    ):
        # The cube root of −8 is −2 at school, not the principal complex root.
        return (-1) ** (exponent.numerator % 2) * (-base) ** _inexact(exponent)
    return base ** _inexact(exponent)


def _factorial(value: Value) -> Value:
    value = _simplest(value)
    if abs(value) > MAX_FACTORIAL:
        raise Unreadable
    if isinstance(value, Fraction) and value.denominator == 1:
        return Fraction(math.factorial(int(value)))
    return _mp.factorial(_inexact(value))


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _bounded(value: Value) -> Value:
    if isinstance(value, Fraction):
        size = _bits(value)
    elif _mp.isnan(value):
        raise Unreadable
    else:
        size = abs(_mp.mag(value)) if value and _mp.isfinite(value) else 0
    if size > MAX_BITS:
        raise Unreadable
    return value


def _inexact(value: Value) -> Value:
    return _mp.mpf(value.numerator) / value.denominator if isinstance(value, Fraction) else value


def _as_fraction(value: Value) -> Fraction:
    return (
        value
        if isinstance(value, Fraction)
        else Fraction(*mpmath.libmp.to_rational(real(value)._mpf_))
    )


def _chopped(value: Value, scale: Value) -> Value:
    """Zero for a real or imaginary part that is only rounding error, as in sin π."""
    if not _mp.isfinite(value):
        return value
    re, im = (
        part if abs(part) > _ROUNDING * scale else _mp.zero for part in (value.real, value.imag)
    )
    return _mp.mpc(re, im) if im else re


def _simplest(value: Value) -> Value:
    """A Fraction for a value that is one up to rounding, as √4 and log₂8 are."""
    if isinstance(value, Fraction):
        return value
    value = _chopped(value, abs(value))
    if value.imag or not _mp.isfinite(value) or abs(value) > 1e30:
        return value
    near = Fraction(*mpmath.libmp.to_rational(value._mpf_)).limit_denominator(10**20)
    return near if abs(value - _inexact(near)) <= _ROUNDING * abs(value) else value

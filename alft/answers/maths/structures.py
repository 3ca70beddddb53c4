"""Keys for what a parsed answer can be: a value, list, tuple, set, interval, equation or matrix."""

import re
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

import sympy
from sympy.core.relational import Relational

from alft.answers.maths import latex, values
from alft.answers.maths.latex import Parsed, Unreadable
from alft.answers.maths.values import POINTS, Value


@dataclass(frozen=True)
class _Interval:
    opening: str
    low: Value
    high: Value
    closing: str

    def __str__(self) -> str:
        # The same key as the pair (low, high), which is written the same way.
        return f"{self.opening}{values.spell(self.low)},{values.spell(self.high)}{self.closing}"


_INFINITY = values.evaluate(Parsed(None, {}), sympy.Symbol("oo"))


def latex_key(text: str) -> str:
    """Raises `Unreadable` for what must be compared as text."""
    text = re.sub(r"^[a-zA-Z] ?\([a-z]\) ?=(?!.*=)", "", text)  # "f(x) =" only names the answer.
    if (
        len(re.findall(r"\\pm(?!od|atrix)", text)) == 1
    ):  # The grammar knows ± only outside all brackets.
        text = re.sub(r"^[a-zA-Z] ?=", "", text)
        both = [latex.parse(text.replace(r"\pm", sign)) for sign in "+-"]
        items = [{_Keys(parsed).of(item) for item in _items(parsed.tree)} for parsed in both]
        return _unordered(list(items[0] | items[1]))
    parsed = latex.parse(text)
    return _Keys(parsed).of(parsed.tree)


def _items(node: Any) -> list[Any]:
    return list(node.args) if isinstance(node, sympy.FiniteSet) else [node]


def _unordered(keys: list[str]) -> str:
    return keys[0] if len(keys) == 1 else "{" + ",".join(sorted(keys)) + "}"


def _union(intervals: list[_Interval]) -> str:
    return "∪".join(sorted(map(str, intervals)))


@dataclass(frozen=True)
class _Keys:
    parsed: Parsed

    def of(self, node: Any) -> str:
        if isinstance(node, sympy.MatrixBase):
            if 1 in node.shape:  # A vector, however it is laid out.
                return self._tuple(list(node))
            return "[" + ",".join(self._tuple(row) for row in node.tolist()) + "]"
        if isinstance(node, sympy.Tuple):
            return self._tuple(list(node))
        if node is sympy.S.EmptySet:
            return "{}"
        if isinstance(node, sympy.FiniteSet):
            return self._list(list(node.args))
        if intervals := self._intervals(node):
            return _union(intervals)
        if isinstance(node, sympy.Interval):
            ends = f"{self.of(node.start)},{self.of(node.end)}"
            return "[("[bool(node.left_open)] + ends + "])"[bool(node.right_open)]
        if isinstance(node, sympy.Union):
            return "∪".join(sorted(map(self.of, node.args)))
        if isinstance(node, sympy.And):
            chain = node._unsorted_args
            if all(isinstance(link, sympy.Eq) for link in chain):  # x = 2 + 3 = 5
                return self.of(chain[-1].rhs)
            return "&".join(sorted(map(self.of, chain)))
        if isinstance(node, sympy.Eq):
            return self._equation(node)
        if isinstance(node, Relational):
            return self._inequality(node)
        if isinstance(node, sympy.Expr):
            return self._function([self._value(node, point) for point in self._points(node)])
        raise Unreadable

    def _tuple(self, items: list[Any]) -> str:
        return "(" + ",".join(map(self.of, items)) + ")"

    def _list(self, items: list[Any]) -> str:
        names = [self._name(item.lhs) if isinstance(item, sympy.Eq) else None for item in items]
        letters = [name.partition("_")[0] for name in names if name]
        if len(set(letters)) == len(items) > 1:  # x = 1, y = 2 is the point (1, 2).
            by_name = dict(zip(letters, items, strict=True))
            return self._tuple([by_name[letter].rhs for letter in sorted(letters)])
        if len(items) > 1 and all(isinstance(item, Relational | sympy.And) for item in items):
            parts = [self._intervals(item) for item in items]
            if all(parts) and len(set().union(*map(self._variables, items))) == 1:
                pieces = sorted(
                    (p for part in parts for p in part), key=lambda p: values.real(p.low)
                )
                if all(values.real(a.high) <= values.real(b.low) for a, b in pairwise(pieces)):
                    return _union(pieces)  # x < 1 or x > 3
            if all(parts):  # x > 0, y < 1
                return _unordered(
                    [f"{sorted(self._variables(item))}{self.of(item)}" for item in items]
                )
        return _unordered([self.of(item) for item in items])

    def _intervals(self, node: Any) -> list[_Interval]:
        """The real numbers that a node describes by constant bounds; [] if it does not."""
        if node is sympy.S.Reals:
            return [_Interval("(", -_INFINITY, _INFINITY, ")")]
        if isinstance(node, sympy.Complement) and node.args[0] is sympy.S.Reals:
            return self._all_but(_items(node.args[1]))
        if isinstance(node, sympy.Ne) and self._name(node.lhs):
            return self._all_but([node.rhs])
        if isinstance(node, sympy.And) and len(node.args) == 2:
            halves = [half for link in node.args for half in self._intervals(link)]
            if len(halves) == 2 and len(self._variables(node)) == 1:
                upper, lower = sorted(halves, key=lambda half: values.real(half.low))
                if upper.low == -_INFINITY and lower.high == _INFINITY:
                    return [_Interval(lower.opening, lower.low, upper.high, upper.closing)]
        if isinstance(node, Relational) and node.rel_op[0] in "<>":
            strict = "=" not in node.rel_op
            if self._name(node.lts) and not self._variables(node.gts):
                return [_Interval("(", -_INFINITY, self._value(node.gts), "])"[strict])]
            if self._name(node.gts) and not self._variables(node.lts):
                return [_Interval("[("[strict], self._value(node.lts), _INFINITY, ")")]
        return []

    def _all_but(self, holes: list[Any]) -> list[_Interval]:
        if not all(isinstance(h, sympy.Expr) and not self._variables(h) for h in holes):
            return []
        ends = [-_INFINITY, *sorted(map(self._value, holes), key=values.real), _INFINITY]
        return [_Interval("(", low, high, ")") for low, high in pairwise(ends)]

    def _equation(self, node: Any) -> str:
        left, right = node.lhs, node.rhs
        if not (isinstance(left, sympy.Expr) and isinstance(right, sympy.Expr)) or right.is_Matrix:
            return self.of(right)  # P = (0, 4), or x ∈ [1, 2]
        unknowns = self._variables(node)
        if not unknowns:
            return self.of(right)  # 2 + 3 = 5
        # An equation that can be solved for y is keyed as its solution, so that y = 2x + 1,
        # 2x − y + 1 = 0 and 2x + 1 can all be one answer in a true equivalence.
        if "y" in unknowns and (solution := self._solved_for_y(node)):
            return self._function(solution)
        for name, value in ((left, right), (right, left)):
            is_name = self._name(name) or (name.is_Mul and all(map(self._is_point, name.args)))
            if is_name and not self._variables(name) & self._variables(value):
                return self.of(value)  # x = 3, or AB = 3
        gaps = [self._gap(node, point) for point in POINTS]
        return "0=" + self._function([values.divide(gap, gaps[0]) for gap in gaps])

    def _solved_for_y(self, node: Any) -> list[Value]:
        solution = []
        for point in POINTS:
            try:
                at = [self._gap(node, point, y=Fraction(y)) for y in (0, 1, -7)]
                slope = values.add(at[1], -at[0])
                if values.add(at[2], -at[0], 7 * slope) != 0:
                    return []
                solution.append(values.divide(-at[0], slope))
            except Unreadable:
                return []
        return solution

    def _inequality(self, node: Any) -> str:
        gaps = [self._gap(node, point) for point in POINTS]
        unit = gaps[0] if node.rel_op == "!=" else abs(gaps[0]) * (1 if "<" in node.rel_op else -1)
        shape = self._function([values.divide(gap, unit) for gap in gaps])
        return shape + node.rel_op.replace(">", "<") + "0"

    def _gap(self, node: Any, point: int, **fixed: Value) -> Value:
        return values.add(
            self._value(node.lhs, point, **fixed), -self._value(node.rhs, point, **fixed)
        )

    def _function(self, samples: list[Value]) -> str:
        spelled = list(map(values.spell, samples))
        return spelled[0] if len(set(spelled)) == 1 else "f<" + ";".join(spelled) + ">"

    def _value(self, node: Any, point: int = 0, **fixed: Value) -> Value:
        if not isinstance(node, sympy.Expr) or node.is_Matrix:
            raise Unreadable
        return values.evaluate(self.parsed, node, point, **fixed)

    def _variables(self, node: Any) -> set[str]:
        return values.variables(self.parsed, node)

    def _points(self, node: Any) -> range:
        return POINTS if self._variables(node) else POINTS[:1]

    def _name(self, node: Any) -> str | None:
        return next(iter(self._variables(node)), None) if isinstance(node, sympy.Symbol) else None

    def _is_point(self, node: Any) -> bool:
        return (self._name(node) or "")[:1].isupper()

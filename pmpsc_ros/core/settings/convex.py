"""Parsing of sums that hold norms or squares, such as `norm(vx, vy) + 0.2*abs(w)`. The text is never evaluated."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..errors import suggestion
from .inequality import NUMBER

MAX_DEPTH = 20
FUNCTIONS = ("norm", "hypot", "abs", "sqrt")
_TOKEN = re.compile(rf"{NUMBER}|[^\W\d]\w*|\*\*|\S")

Affine = dict[str, float]
"""Each signal's weight, and the constant under the empty name."""


@dataclass(frozen=True)
class Sum:
    """`affine`, plus a factor times each of the `squares`, plus a factor times each of the Euclidean `norms`."""

    affine: Affine = field(default_factory=dict)
    squares: tuple[tuple[float, Affine], ...] = ()
    norms: tuple[tuple[float, tuple[Affine, ...]], ...] = ()

    @property
    def constant(self) -> float:
        return self.affine.get("", 0.0)

    @property
    def has_linear_terms(self) -> bool:
        return any(name and weight for name, weight in self.affine.items())

    @property
    def is_number(self) -> bool:
        return not (self.squares or self.norms or self.has_linear_terms)

    def plus(self, other: Sum) -> Sum:
        affine = combined((1.0, self.affine), (1.0, other.affine))
        return Sum(affine, self.squares + other.squares, self.norms + other.norms)

    def times(self, factor: float) -> Sum:
        return Sum(
            combined((factor, self.affine)),
            tuple((factor * own, part) for own, part in self.squares),
            tuple((factor * own, parts) for own, parts in self.norms),
        )

    def linear(self) -> Affine:
        if self.squares or self.norms:
            raise ValueError("only a sum of scaled signals can stand inside a norm or a square.")
        return self.affine

    def roots(self) -> tuple[Affine, ...]:
        """The entries of the vector whose squared length the `squares` are."""
        if self.norms or self.has_linear_terms or any(not factor > 0 for factor, _ in self.squares):
            raise ValueError("squares must be added to each other, and bounded from above by a number.")
        return tuple(combined((math.sqrt(factor), part)) for factor, part in self.squares)


def combined(*terms: tuple[float, Affine]) -> Affine:
    total: Affine = {}
    for factor, term in terms:
        for name, weight in term.items():
            total[name] = total.get(name, 0.0) + factor * weight
    return total


def parse_sum(text: str, names: Sequence[str]) -> Sum:
    """Raises ValueError with the cause."""
    parser = _Parser(text, names)
    result = parser.sum(0)
    parser.expect("")
    return result


class _Parser:
    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._left, self._names = ["", *reversed(_TOKEN.findall(text))], names

    def _take(self, *wanted: str) -> str:
        return self._left.pop() if self._left[-1] in wanted else ""

    def expect(self, token: str) -> None:
        if (found := self._left[-1]) != token:
            raise ValueError(f"`{found}` is out of place." if found else f"`{token}` is missing.")
        self._take(token)

    def sum(self, depth: int) -> Sum:
        if depth > MAX_DEPTH:
            raise ValueError(f"its brackets are nested more than {MAX_DEPTH} deep.")
        total = self._product(depth)
        while self._left[-1] in ("+", "-"):
            total = total.plus(self._product(depth))
        return total

    def _product(self, depth: int) -> Sum:
        result = self._power(depth)
        while operator := self._take("*", "/"):
            other = self._power(depth)
            if other.is_number and operator == "/":
                if not other.constant:
                    raise ValueError("it divides by zero.")
                result = result.times(1 / other.constant)
            elif other.is_number:
                result = result.times(other.constant)
            elif operator == "*" and result.is_number:
                result = other.times(result.constant)
            elif operator == "*" and result == other:
                result = _squared(result)
            else:
                raise ValueError("it is not linear, and no sum of squares.")
        return result

    def _power(self, depth: int) -> Sum:
        sign = 1.0
        while token := self._take("+", "-"):
            sign *= -1.0 if token == "-" else 1.0
        result = self._atom(depth)
        if self._take("^", "**"):
            if not self._take("2", "2.0"):
                raise ValueError("the only power allowed is 2.")
            result = _squared(result)
        return result.times(sign)

    def _atom(self, depth: int) -> Sum:
        token = self._left[-1]
        if not token:
            raise ValueError("a term is missing.")
        self._left.pop()
        if re.fullmatch(NUMBER, token):
            return Sum({"": float(token)})
        if token == "(":
            inner = self.sum(depth + 1)
            self.expect(")")
            return inner
        if not token.isidentifier():
            raise ValueError(f"`{token}` is out of place.")
        if self._take("("):
            return self._call(token, depth + 1)
        if token not in self._names:
            raise ValueError(f"`{token}` is not a state or an input. {suggestion(token, self._names)}")
        return Sum({token: 1.0})

    def _call(self, function: str, depth: int) -> Sum:
        if function not in FUNCTIONS:
            raise ValueError(f"`{function}` is none of the functions {', '.join(FUNCTIONS)}.")
        arguments = [self.sum(depth)]
        while function in ("norm", "hypot") and self._take(","):
            arguments.append(self.sum(depth))
        self.expect(")")
        if function != "sqrt":
            return Sum(norms=((1.0, tuple(argument.linear() for argument in arguments)),))
        inner = arguments[0]
        if inner.is_number and inner.constant >= 0:
            return Sum({"": math.sqrt(inner.constant)})
        if inner.constant or not inner.squares:
            raise ValueError("`sqrt` takes a sum of squares.")
        return Sum(norms=((1.0, inner.roots()),))


def _squared(base: Sum) -> Sum:
    if base.is_number:
        return Sum({"": base.constant * base.constant})
    if len(base.norms) == 1 and not (base.squares or any(base.affine.values())):
        factor, parts = base.norms[0]
        return Sum(squares=tuple((factor * factor, part) for part in parts))
    return Sum(squares=((1.0, base.linear()),))

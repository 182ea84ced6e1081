"""Parsing of linear inequalities such as `v + 0.15*w <= 0.55`. The text is never evaluated."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import SettingsError, suggestion

MAX_LENGTH = 10_000
NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_TOKEN = re.compile(rf"\s*({NUMBER}|[^\W\d]\w*|[-+*/])")


@dataclass(frozen=True)
class Inequality:
    """lower <= sum of weights[name] * name <= upper. `text` is how the user wrote it."""

    text: str
    weights: dict[str, float]
    lower: float
    upper: float


def parse_inequality(text: str, names: Sequence[str]) -> Inequality:
    """Read `a <= b`, `a >= b` or `number <= a <= number`, where a and b are sums of scaled `names`."""
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is longer than {MAX_LENGTH} characters.")
        sides = [_sum(piece, names) for piece in comparison(text)]
        if len(sides) == 2:
            (left, shift), (right, bound) = sides
            weights = {name: left.get(name, 0.0) - right.get(name, 0.0) for name in {**left, **right}}
            lower, upper = -math.inf, bound - shift
        else:
            (first, low), (weights, shift), (last, high) = sides
            lower, upper = low - shift, high - shift
            if first or last or not -math.inf < lower < upper:
                raise ValueError("a double inequality needs a smaller and a larger number at its ends.")
        weights = {name: weight for name, weight in weights.items() if weight}
        if not weights or not all(map(math.isfinite, (upper, *weights.values()))):
            raise ValueError("it must involve a signal, and only finite numbers.")
    except ValueError as cause:
        raise SettingsError(f"cannot use the constraint `{text[:200]}`: {cause}") from None
    return Inequality(text, weights, lower, upper)


def comparison(text: str) -> list[str]:
    """The two or three sides of an inequality, the smallest first."""
    pieces = re.split(r"(<=?|>=?)", text.replace("\u2264", "<=").replace("\u2265", ">="))
    directions = {operator[0] for operator in pieces[1::2]}
    if len(pieces) not in (3, 5) or len(directions) != 1:
        raise ValueError("it needs `<=` or `>=`, as in `v + 0.15*w <= 0.55` or `-1 <= v - w <= 1`.")
    return pieces[:: 2 if directions == {"<"} else -2]


def _tokens(text: str) -> list[str]:
    tokens, position, text = [], 0, text.rstrip()
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise ValueError(
                f"`{text[position:].strip()[0]}` is not allowed. Use numbers, names, + - * / and norm(...)."
            )
        tokens.append(match[1])
        position = match.end()
    return tokens


def _sum(text: str, names: Sequence[str]) -> tuple[dict[str, float], float]:
    """The weights and the constant of one side."""
    terms: dict[str, float] = {}
    factor, signal, operator = 1.0, "", "*"
    for token in [*_tokens(text), "+"]:
        if token in ("+", "-"):
            if not operator:
                terms[signal] = terms.get(signal, 0.0) + factor
                factor, signal, operator = 1.0, "", "*"
            factor *= -1.0 if token == "-" else 1.0
        elif token in ("*", "/"):
            if operator:
                raise ValueError(f"`{token}` is out of place; only linear terms are allowed.")
            operator = token
        elif not operator:
            raise ValueError(f"an operator is missing before `{token}`.")
        elif re.fullmatch(NUMBER, token):
            if operator == "/" and float(token) == 0:
                raise ValueError("it divides by zero.")
            factor, operator = factor / float(token) if operator == "/" else factor * float(token), ""
        elif token not in names:
            raise ValueError(f"`{token}` is not a state or an input. {suggestion(token, names)}")
        elif signal or operator == "/":
            raise ValueError("it is not linear.")
        else:
            signal, operator = token, ""
    if not text.strip() or text.rstrip()[-1] in "+-*/":
        raise ValueError("a term is missing.")
    constant = terms.pop("", 0.0)
    return terms, constant

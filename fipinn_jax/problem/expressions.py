"""Equation text to SymPy, through a whitelist of Python syntax. Text is never executed."""

import ast
import dataclasses
import functools
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from fipinn_jax.errors import InputError, suggest
from fipinn_jax.problem.functions import ARGUMENT_COUNTS, FUNCTIONS, Step, evaluate, is_computable

MAX_LENGTH = 4000
MAX_NESTING = 30
MAX_EXPONENT = 100
MAX_ORDER = 4
MAX_NODES = 20_000
"""Of an expression with its definitions and derivatives written out."""
_MAX_NODES_TO_DIFFERENTIATE = 4000
_MAX_DEPTH = 120

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5", "*")
    | {"\u00b2": "^2", "\u00b3": "^3", "\u2264": "<=", "\u2265": ">=", "\u221e": "inf"}
    | dict.fromkeys("\u200b\ufeff", "")
)
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?P<name>[^\W\d]\w*)", re.UNICODE)
_CONSTANTS = {"pi": sp.Float(math.pi), "\u03c0": sp.Float(math.pi)}
_OPERATORS = ("diff", "laplacian", "sum", "prod")


def clean(text: str) -> str:
    """Replace what word processors put in formulas by its plain spelling."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY).split())


@dataclasses.dataclass(frozen=True)
class Scope:
    """The names an expression may use."""

    values: Mapping[str, sp.Expr] = dataclasses.field(default_factory=dict)
    coordinates: Mapping[str, sp.Symbol] = dataclasses.field(default_factory=dict)
    normals: Sequence[sp.Symbol] = ()
    families: Mapping[str, Sequence[sp.Symbol]] = dataclasses.field(default_factory=dict)

    def extended(self, values: Mapping[str, sp.Expr]) -> "Scope":
        return dataclasses.replace(self, values={**self.values, **values})


def parse(key: str, text: Any, scope: Scope) -> sp.Expr:
    """Parse one expression; `key` says where it stood, for messages."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f"{key}: expected a number or a formula, got {str(text)[:40]}.")
    parser = _Parser(key, scope)
    try:
        return parser.checked(parser.visit(parser.tree(str(text))))
    except (RecursionError, MemoryError):
        raise parser.error("the formula is too long. Split it into definitions.") from None
    except (ZeroDivisionError, OverflowError):
        raise parser.not_finite() from None


def differentiate(key: str, expression: sp.Expr, along: Sequence[sp.Symbol]) -> sp.Expr:
    """Differentiate, within the same limits on size as hold for parsed text."""
    return functools.reduce(_Parser(key, Scope()).differentiate, along, expression)


def parse_number(key: str, text: Any, scope: Scope, *, allow_infinite: bool = False) -> float:
    """Parse an expression that must come to a number."""
    if allow_infinite and re.fullmatch(r"[-+]?\.?inf(inity)?", clean(str(text)).lower()):
        return -math.inf if clean(str(text)).startswith("-") else math.inf
    value = parse(key, text, scope)
    if not value.is_Number:
        raise InputError(f"{key}: '{text}' is not constant. Use only numbers and constants.")
    return float(value)


def split_equation(key: str, text: Any) -> tuple[str, str]:
    """The two sides of `left = right`."""
    sides = re.split(r"(?<![<>!=])==?(?!=)", clean(text)) if isinstance(text, str) else []
    if len(sides) != 2:
        raise InputError(f"{key}: an equation needs exactly one '='. Write it as 'left = right'.")
    return sides[0].strip(), sides[1].strip()


def measure(expression: sp.Basic) -> tuple[int, int, set[sp.Basic]]:
    """Size and depth when written out, and the distinct nodes, in time linear in the last."""
    seen: dict[sp.Basic, tuple[int, int]] = {}

    def visit(node: sp.Basic) -> tuple[int, int]:
        if node not in seen:
            opaque = isinstance(node, sp.Derivative | sp.core.function.AppliedUndef)
            parts = [] if opaque else [visit(argument) for argument in node.args]
            seen[node] = 1 + sum(p[0] for p in parts), 1 + max((p[1] for p in parts), default=0)
        return seen[node]

    return *visit(expression), set(seen)


class _Parser:
    def __init__(self, key: str, scope: Scope) -> None:
        self.key, self.scope = key, scope
        self.names: list[str] = []
        self.member: int | None = None

    def error(self, message: str) -> InputError:
        return InputError(f"{self.key}: {message}")

    def not_finite(self) -> InputError:
        return self.error("part of the formula is not a finite real number. Check its constants.")

    def tree(self, text: str) -> ast.expr:
        if len(text) > MAX_LENGTH:
            raise self.error(f"over {MAX_LENGTH} characters. Split it into definitions.")
        text, depth = clean(text), 0
        for character in text:
            depth += (character == "(") - (character == ")")
            if depth > MAX_NESTING:
                raise self.error(f"brackets nest over {MAX_NESTING} deep. Use definitions.")
        if stray := re.search(r"[^\w\s.,()+\-*/^<>=]", text):
            raise self.error(
                f"the character {stray[0]!r} cannot stand in a formula. "
                "Use numbers, names, + - * / ^ and round brackets."
            )
        # Renaming every name lets users call things `lambda`, and leaves Python no keyword.
        source = _TOKEN.sub(self._rename, text).replace("^", "**")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                return ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError):
            raise self.error(
                f"syntax error in '{text[:80]}'. Check the brackets, and write products with '*'."
            ) from None

    def _rename(self, token: re.Match[str]) -> str:
        if token["name"] is None:
            if not math.isfinite(float(token[0])):
                raise self.not_finite()
            return f" {float(token[0])!r} "
        self.names.append(token["name"])
        return f" n{len(self.names) - 1} "

    def number(self, value: float) -> sp.Expr:
        if not math.isfinite(value):
            raise self.not_finite()
        return (
            sp.Integer(int(value)) if value == int(value) and abs(value) < 1e6 else sp.Float(value)
        )

    def checked(self, expression: sp.Expr) -> sp.Expr:
        size, depth, nodes = measure(expression)
        if size > MAX_NODES or depth > _MAX_DEPTH:
            raise self.error(f"too large once written out (limit: {MAX_NODES} nodes). Simplify it.")
        for node in nodes:
            if isinstance(node, sp.Derivative):
                if node.derivative_count > MAX_ORDER:
                    raise self.too_high()
            elif isinstance(node, sp.core.function.AppliedUndef):
                continue
            elif not is_computable(node) or (node.is_Number and not math.isfinite(float(node))):
                raise self.not_finite()
            elif node.is_Pow:
                self.check_exponent(node.exp)
        return expression

    def check_exponent(self, exponent: sp.Expr) -> None:
        if exponent.is_Number and abs(exponent) > MAX_EXPONENT:
            raise self.error(f"an exponent is beyond {MAX_EXPONENT}. Rescale, or use exp().")

    def too_high(self) -> InputError:
        return self.error(f"derivatives go up to order {MAX_ORDER}. Add an unknown for the rest.")

    def apply(self, function: Callable[..., sp.Expr], *arguments: sp.Expr) -> sp.Expr:
        """Call a function. Numbers are folded in floating point, where nothing can run long."""
        if not all(argument.is_Number for argument in arguments):
            return self.checked(function(*arguments))
        slots = [sp.Dummy() for _ in arguments]
        values = {
            slot: evaluate(a, {}, numpy=True) for slot, a in zip(slots, arguments, strict=True)
        }
        return self.number(float(evaluate(function(*slots), values, numpy=True)))

    def visit(self, node: ast.expr) -> sp.Expr:
        match node:
            case ast.Constant(value=float() as value):
                return self.number(value)
            case ast.Name(id=name):
                return self.lookup(self.names[int(name[1:])])
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self.visit(operand)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.visit(operand)
            case ast.BinOp(left=left, op=operation, right=right):
                return self.binary(operation, self.visit(left), self.visit(right))
            case ast.Compare(left=left, ops=operations, comparators=others):
                sides = [self.visit(side) for side in (left, *others)]
                return sp.Mul(*map(self.compare, operations, sides, sides[1:]))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self.call(self.names[int(name[1:])], arguments)
        raise self.error("this is not a formula. Write products with '*' and decimals with '.'.")

    def binary(self, operation: ast.operator, left: sp.Expr, right: sp.Expr) -> sp.Expr:
        match operation:
            case ast.Add():
                return left + right
            case ast.Sub():
                return left - right
            case ast.Mult():
                return left * right
            case ast.Div():
                return left * self.apply(lambda x: 1 / x, right)
            case ast.Pow():
                if not left.is_Number:
                    self.check_exponent(right)
                return self.apply(sp.Pow, left, right)
        raise self.error("unknown operator. Use + - * / and ^.")

    def compare(self, operation: ast.cmpop, left: sp.Expr, right: sp.Expr) -> sp.Expr:
        """A comparison is 1 where it holds and 0 elsewhere."""
        if not isinstance(operation, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            raise self.error("compare with <, <=, > or >=.")
        margin = left - right if isinstance(operation, ast.Gt | ast.GtE) else right - left
        if isinstance(operation, ast.LtE | ast.GtE):
            return self.apply(Step, margin)
        return 1 - self.apply(Step, -margin)

    def lookup(self, name: str) -> sp.Expr:
        scope = self.scope
        known = {**_CONSTANTS, **scope.coordinates, **scope.values}
        if name in known:
            return known[name]
        if name in scope.families:
            if self.member is None:
                raise self.error(f"'{name}' is several coordinates. Use {name}1, or sum({name}^2).")
            return scope.families[name][self.member]
        stem, _, suffix = name.rpartition("_")
        if stem == "n" and stem not in known and scope.normals and suffix in scope.coordinates:
            return scope.normals[list(scope.coordinates).index(suffix)]
        if stem in scope.values and suffix:
            return self.subscripted(name, scope.values[stem], suffix)
        if name in FUNCTIONS or name in _OPERATORS:
            raise self.error(f"'{name}' is a function. Write {name}(...), or declare the name.")
        hint = "Write exp(1), or declare it." if name == "e" else suggest(name, known)
        raise self.error(f"unknown symbol '{name}'. {hint}")

    def subscripted(self, name: str, expression: sp.Expr, suffix: str) -> sp.Expr:
        coordinates = self.scope.coordinates
        letters = {*coordinates, *(["n"] if self.scope.normals else [])}
        readings = {tuple(sorted(r)) for r in _readings(suffix, letters, MAX_ORDER + 4)}
        if not readings:
            raise self.error(
                f"unknown symbol '{name}'. Derivatives are along: {', '.join(coordinates)}."
            )
        if len(readings) > 1:
            raise self.error(f"'{name}' can be read in two ways. Write it with diff().")
        (reading,) = readings
        if len(reading) > MAX_ORDER:
            raise self.too_high()
        for letter in reading:
            if letter in coordinates:
                expression = self.differentiate(expression, coordinates[letter])
            else:
                pairs = zip(self.scope.normals, coordinates.items(), strict=True)
                parts = [n * self.differentiate(expression, x) for n, (c, x) in pairs if c != "t"]
                expression = sp.Add(*parts)
        return self.checked(expression)

    def differentiate(self, expression: sp.Expr, along: sp.Symbol, order: int = 1) -> sp.Expr:
        for _ in range(order):
            # The product rule squares the size of a long product.
            size, _, nodes = measure(expression)
            factors = max((len(node.args) for node in nodes if node.is_Mul), default=1)
            if size > _MAX_NODES_TO_DIFFERENTIATE or size * factors > 3 * MAX_NODES:
                raise self.error("too large to differentiate. Simplify it.")
            expression = self.checked(expression.diff(along))
        return expression

    def call(self, name: str, nodes: list[ast.expr]) -> sp.Expr:
        if name not in FUNCTIONS and name not in _OPERATORS:
            if name in self.scope.values or name in self.scope.coordinates:
                raise self.error(
                    f"'{name}' is not a function. Write {name} alone, or {name}*(...)."
                )
            raise self.error(
                f"unknown function '{name}'. {suggest(name, [*FUNCTIONS, *_OPERATORS])}"
            )
        counts = range(2, 4) if name == "diff" else ARGUMENT_COUNTS.get(name, range(1, 2))
        if len(nodes) not in counts:
            raise self.error(f"{name}() got {len(nodes)} arguments. Give it {counts[0]}.")
        if name in ("sum", "prod"):
            return self.over_family(name, nodes[0])
        first, *rest = map(self.visit, nodes)
        if name == "laplacian":
            space = [x for label, x in self.scope.coordinates.items() if label != "t"]
            return self.checked(sp.Add(*(self.differentiate(first, x, 2) for x in space)))
        if name != "diff":
            return self.apply(FUNCTIONS[name], first, *rest)
        order = rest[1] if len(rest) == 2 else sp.Integer(1)
        if rest[0] not in self.scope.coordinates.values() or not order.is_Integer or order < 1:
            raise self.error("write diff(formula, coordinate) or diff(formula, coordinate, order).")
        if order > MAX_ORDER:
            raise self.too_high()
        return self.differentiate(first, rest[0], int(order))

    def over_family(self, name: str, node: ast.expr) -> sp.Expr:
        if not self.scope.families or self.member is not None:
            raise self.error(f"{name}() runs once over coordinates declared with 'count'.")
        parts = []
        for self.member in range(len(next(iter(self.scope.families.values())))):  # noqa: B020
            parts.append(self.visit(node))
        self.member = None
        return self.checked(sp.Add(*parts) if name == "sum" else sp.Mul(*parts))


def _readings(text: str, words: set[str], most: int) -> Iterator[tuple[str, ...]]:
    """Every way to spell `text` with at most `most` of `words`."""
    if not text:
        yield ()
    elif most:
        for word in words:
            if text.startswith(word):
                yield from ((word, *rest) for rest in _readings(text[len(word) :], words, most - 1))

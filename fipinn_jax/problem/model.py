"""`Problem`: a PDE with its domain and conditions, read from the keys of a problem file."""

import copy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import sympy as sp

from fipinn_jax.errors import InputError, check_choice, check_keys, check_range
from fipinn_jax.geometry.sets import PointSet
from fipinn_jax.problem import domains, references
from fipinn_jax.problem.domains import mapping, name_list
from fipinn_jax.problem.expressions import Scope, differentiate, parse, parse_number, split_equation
from fipinn_jax.problem.callables import PythonResidual
from fipinn_jax.problem.formulas import Formula, Symbols
from fipinn_jax.problem.inputs import Profiles
from fipinn_jax.problem.tables import read_table
from fipinn_jax.problem.terms import Observed, Term
from fipinn_jax.problem.where import read_where

KEYS = (
    *("name", "description", "dim", "coordinates", "region", "holes", "periodic", "prior", "start"),
    *("unknowns", "constants", "parameters", "definitions", "equations", "conditions"),
    *("observations", "exact", "reference", "test", "tolerance", "epsilon_r", "epsilon_p"),
)
MAX_DERIVATIVES = 128
MAX_ENTRIES = {
    "unknowns": 32,
    "parameters": 100,
    "constants": 500,
    "definitions": 200,
    "equations": 32,
    "conditions": 64,
    "holes": 64,
}


class Problem:
    """A problem stated in Python. The keywords are the keys of a problem file.

    An equation may also be a pointwise JAX function `residual(u, x)`, where `x` is one point and
    `u` maps a point to the vector of unknowns. If it has arguments named `normal` or `parameters`
    it receives the outward normal and a dict of the fitted parameters.
    """

    def __init__(self, **spec: Any) -> None:
        with jax.enable_x64(True):
            self._statement = Statement(spec)

    def __repr__(self) -> str:
        return f"Problem(name={self._statement.name!r})"


class Statement:
    """A parsed problem, as the solver sees it. Data files are looked for in `folder`."""

    def __init__(self, spec: Mapping[str, Any], folder: Path = Path()) -> None:
        check_keys("", spec, KEYS, required=["coordinates", "unknowns", "equations"])
        for key, most in MAX_ENTRIES.items():
            if isinstance(spec.get(key), Mapping | list) and len(spec[key]) > most:
                raise InputError(f"{key}: over {most} entries. Simplify the problem.")
        self.spec = {key: _plain(value) for key, value in spec.items() if value is not None}
        self.name = str(self.spec.get("name", "problem"))
        self.files: dict[str, Path] = {}
        """Data files by the key that names them."""
        self._folder = folder
        self._declared: dict[str, str] = {}

        constants = self._read_constants()
        bounds, families = domains.read_coordinates(self.spec["coordinates"], constants)
        self.domain = domains.read_domain(self.spec, bounds, constants)
        self.interior = PointSet(self.domain)
        self.unknowns = name_list("unknowns", self.spec["unknowns"])
        self.parameters = {
            name: parse_number(f"parameters.{name}", guess, constants)
            for name, guess in mapping("parameters", self.spec.get("parameters")).items()
        }
        self.tolerances = {
            key: self._read_tolerance(key, most, constants)
            for key, most in {"tolerance": 1, "epsilon_r": np.inf, "epsilon_p": 1}.items()
        }
        self._declare_symbols(constants, families)
        self.exact = self._read_exact()
        self.expressions: dict[str, sp.Expr] = {}
        """The residual of each term stated as text, by key."""
        self.terms = (*self._read_terms("equation"), *self._read_terms("condition"))
        self.terms += self._read_observations()
        self._check_terms()
        self.inputs = Profiles([], self.symbols.coordinates)
        self.values = [Formula("values", u, self.symbols) for u in self.symbols.unknowns]
        self.hidden_axes: tuple[int, ...] = ()
        self.reference = references.read_reference(
            self.spec, self.exact, self.symbols, self.domain, self.unknowns, constants, self._table
        )

    @property
    def sampled_terms(self) -> tuple[Term, ...]:
        """Equations and conditions. They come first in `terms`, so indices agree."""
        return tuple(term for term in self.terms if term.kind != "observation")

    def with_prior(self, prior: Any) -> "Statement":
        """The same problem under another prior; a bounded one has none to change."""
        return (
            self
            if self.domain.is_bounded
            else Statement({**self.spec, "prior": prior}, self._folder)
        )

    def _declare(self, section: str, name: str) -> None:
        domains.check_name(section, name)
        if name in self._declared:
            raise InputError(
                f"{section}: '{name}' is already in {self._declared[name]}. Rename it."
            )
        self._declared[name] = section

    def _read_constants(self) -> Scope:
        scope = Scope()
        entries = {"dim": self.spec["dim"]} if "dim" in self.spec else {}
        if entries:
            check_range("dim", parse_number("dim", entries["dim"], scope), 1, domains.MAX_DIMENSION)
        for name, text in [
            *entries.items(),
            *mapping("constants", self.spec.get("constants")).items(),
        ]:
            self._declare("constants", name)
            value = parse(f"constants.{name}", text, scope)
            scope = scope.extended({name: value})
        return scope

    def _read_tolerance(self, key: str, most: float, constants: Scope) -> float | None:
        value = parse_number(key, self.spec[key], constants) if key in self.spec else None
        check_range(key, value, 0, most, strict=True)
        return value

    def _declare_symbols(self, constants: Scope, families: Mapping[str, list[str]]) -> None:
        if not self.unknowns:
            raise InputError("unknowns: empty. Name at least one, as in [u].")
        definitions = mapping("definitions", self.spec.get("definitions"))
        for section, names in [
            ("coordinates", [*self.domain.names, *families]),
            ("unknowns", self.unknowns),
            ("parameters", list(self.parameters)),
            ("definitions", list(definitions)),
        ]:
            for name in names:
                self._declare(section, name)
        coordinates = {name: sp.Symbol(name) for name in self.domain.names}
        self.symbols = Symbols(
            list(coordinates.values()),
            [sp.Symbol(f"#n_{name}") for name in coordinates],
            [sp.Function(f"#{name}")(*coordinates.values()) for name in self.unknowns],
            [sp.Symbol(name) for name in self.parameters],
        )
        values = dict(zip(self.unknowns, self.symbols.unknowns, strict=True))
        values |= dict(zip(self.parameters, self.symbols.parameters, strict=True))
        members = {name: [coordinates[m] for m in family] for name, family in families.items()}
        scope = Scope({**constants.values, **values}, coordinates, self.symbols.normals, members)
        for name, text in definitions.items():
            scope = scope.extended({name: parse(f"definitions.{name}", text, scope)})
        self.scope = scope

    def _read_exact(self) -> dict[str, sp.Expr | Callable[..., Any]]:
        exact: dict[str, sp.Expr | Callable[..., Any]] = {}
        for name, text in mapping("exact", self.spec.get("exact")).items():
            check_choice("exact", name, self.unknowns)
            formula = exact[name] = (
                text if callable(text) else parse(f"exact.{name}", text, self.scope)
            )
            if isinstance(formula, sp.Expr) and (
                formula.has(*self.symbols.unknowns, *self.symbols.normals, *self.symbols.parameters)
            ):
                raise InputError(f"exact.{name}: use only coordinates and constants in it.")
        return exact

    def _read_terms(self, kind: Literal["equation", "condition"]) -> list[Term]:
        terms = []
        for name, entry in mapping(f"{kind}s", self.spec.get(f"{kind}s")).items():
            key, where = f"{kind}s.{name}", self.interior
            if kind == "condition" or isinstance(entry, Mapping):
                required = ["where", "equation"] if kind == "condition" else ["equation"]
                check_keys(key, entry, ["where", "equation"], required)
                if entry.get("where") is not None:
                    where = read_where(f"{key}.where", entry["where"], self.domain, self.scope)
                entry = entry["equation"]
            if callable(entry):
                function = PythonResidual(key, entry, self.domain.dimension, list(self.parameters))
                terms.append(Term(name, kind, where, function))
                continue
            expression = self.expressions[key] = self._read_equation(key, entry)
            formula = Formula(key, expression, self.symbols)
            if not formula.uses_unknowns:
                raise InputError(f"{key}: no unknown appears in it. Use one, or remove the entry.")
            terms.append(Term(name, kind, where, formula))
        return terms

    def misfit(self, quantity: sp.Expr) -> Formula:
        """A quantity minus the value that each point brings along as its extra."""
        return Formula("observations", quantity - self.symbols.normals[0], self.symbols)

    def _read_equation(self, key: str, text: Any) -> sp.Expr:
        left_text, right_text = split_equation(key, text)
        left = parse(key, left_text, self.scope)
        if right_text != "from_exact":
            return left - parse(key, right_text, self.scope)
        if left.has(*self.symbols.parameters):
            raise InputError(f"{key}: from_exact cannot know a parameter. Write the source out.")
        if (name := self.lacks_exact(left)) is not None:
            raise InputError(f"{key}: from_exact needs a formula for '{name}' under 'exact'.")
        return left - left.xreplace(self.exact_parts(key, left))

    def lacks_exact(self, expression: sp.Expr) -> str | None:
        """An unknown in the expression that has no exact formula, if there is one."""
        for name, unknown in zip(self.unknowns, self.symbols.unknowns, strict=True):
            if expression.has(unknown) and not isinstance(self.exact.get(name), sp.Expr):
                return name
        return None

    def exact_parts(self, key: str, expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """The exact formula of each unknown and derivative in the expression."""
        pairs = zip(self.unknowns, self.symbols.unknowns, strict=True)
        parts = {unknown: self.exact[name] for name, unknown in pairs if expression.has(unknown)}
        for derivative in expression.atoms(sp.Derivative):
            parts[derivative] = differentiate(key, parts[derivative.expr], derivative.variables)
        return parts

    def _table(self, key: str) -> dict[str, np.ndarray]:
        """The coordinates and whichever unknowns are in the file, or the columns, under `key`."""
        source = self.spec[key]
        if isinstance(source, str):
            source = self.files[key] = self._folder / source
        elif not isinstance(source, Mapping):
            raise InputError(f"{key}: give the path of a CSV file.")
        return read_table(key, source, self.domain.names, self.unknowns)

    def _read_observations(self) -> tuple[Term, ...]:
        if "observations" not in self.spec:
            return ()
        table = self._table("observations")
        points = np.column_stack([table[name] for name in self.domain.names])
        return tuple(
            Term(
                f"observed {name}",
                "observation",
                Observed(points[known], table[name][known]),
                self.misfit(unknown),
            )
            for name, unknown in zip(self.unknowns, self.symbols.unknowns, strict=True)
            if name in table and (known := ~np.isnan(table[name])).any()
        )

    def _check_terms(self) -> None:
        for term in self.terms:
            if len(term.derivatives.channels) > MAX_DERIVATIVES:
                raise InputError(
                    f"{term.key}: needs over {MAX_DERIVATIVES} derivatives. Use fewer."
                )
        names = [term.name for term in self.terms]
        if not any(term.kind == "equation" for term in self.terms):
            raise InputError("equations: empty. Add one, such as 'poisson: -u_xx = 1'.")
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"conditions.{min(repeated)}: an equation has that name. Rename one.")
        if any(term.is_python for term in self.terms):
            return
        equations = [e for key, e in self.expressions.items() if key.startswith("equations.")]
        for name, unknown in zip(self.unknowns, self.symbols.unknowns, strict=True):
            if not any(expression.has(unknown) for expression in equations):
                raise InputError(f"unknowns: '{name}' is in no equation. Use it or remove it.")
        for parameter in self.symbols.parameters:
            if not any(expression.has(parameter) for expression in self.expressions.values()):
                raise InputError(f"parameters.{parameter}: nothing uses it. Use it or remove it.")


def _plain(value: Any) -> Any:
    """A copy with NumPy values and paths turned into what a YAML file would hold."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value if callable(value) else copy.copy(value)

"""What stays the same while a problem is solved with local networks."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from fipinn_jax.analysis.timeline import Timeline, timeline
from fipinn_jax.geometry.sets import Place, PointSet
from fipinn_jax.geometry.sides import inner_points
from fipinn_jax.local.cuts import Cutter
from fipinn_jax.local.field import LocalField
from fipinn_jax.local.landmarks import landmarks
from fipinn_jax.local.laws import Laws
from fipinn_jax.local.medium import Medium
from fipinn_jax.local.settings import Local
from fipinn_jax.local.splitting import Splitter
from fipinn_jax.local.totals import Totals
from fipinn_jax.problem.statement import Statement
from fipinn_jax.sampling.subset import Subset
from fipinn_jax.solver.check import Checker, Inspection, Standard
from fipinn_jax.solver.error import Error
from fipinn_jax.solver.inspector import Inspector
from fipinn_jax.solver.norms import NEAR
from fipinn_jax.solver.scales import Guess, guess_scales
from fipinn_jax.solver.seam import Clock
from fipinn_jax.solver.settings import Settings
from fipinn_jax.solver.stop import stop_rule
from fipinn_jax.solver.streams import Streams
from fipinn_jax.terms.field import Level
from fipinn_jax.terms.formulas import Formula
from fipinn_jax.terms.term import Observed, Term

_PROBES, _OFFERED = 512, 128
_ROUNDING = 1e-15
"""No error is said to be below this share of the values."""


class Context:
    def __init__(self, problem: Statement, settings: Settings) -> None:
        assert isinstance(settings.network, Local)
        self.problem, self.settings, size = problem, settings, problem.domain.dimension
        self.degree = settings.network.degree_for(size)
        self.memory = settings.network.bytes_for_solving(size)
        self.gigabytes = settings.network.gigabytes(size)
        self.rule, self.streams = stop_rule(settings.general), Streams(settings.general.seed)
        self.cutter = Cutter(Medium(problem))

    @functools.cached_property
    def line(self) -> Timeline | None:
        """The problem's course in time, if each slab follows from the one before."""
        line, problem = timeline(self.problem), self.problem
        is_fitted = len(problem.terms) > len(problem.sampled_terms)
        return None if problem.parameters and not is_fitted else line

    @functools.cached_property
    def pins(self) -> list[Term]:
        """For each unknown that enters only by its derivatives, a condition that it is 0 somewhere."""
        problem, domain = self.problem, self.problem.domain
        formulas = list(problem.expressions().values())
        hidden = {part: sp.Dummy() for own in formulas for part in own.atoms(sp.Derivative)}
        formulas = [own.xreplace(hidden) for own in formulas]
        found = []
        for name, unknown in zip(problem.unknowns, problem.symbols.unknowns, strict=True):
            if not any(own.has(unknown) for own in formulas) and domain.space_axes:
                points = inner_points(domain)
                point = points[
                    (((points - domain.center) / domain.half_width) ** 2).sum(1).argmin()
                ]
                point = domain.center if domain.contains(domain.center[None])[0] else point
                place = Place({axis: float(point[axis]) for axis in domain.space_axes})
                formula = Formula("conditions", unknown, problem.symbols)
                found.append(Term(name, "condition", PointSet(domain, places=(place,)), formula))
        return found

    @functools.cached_property
    def laws(self) -> Laws:
        return Laws(self.problem, self.line, self.pins)

    @functools.cached_property
    def splitter(self) -> Splitter:
        axes = [*range(self.problem.domain.dimension)]
        axes = [own for own in axes if self.line is None or own != self.line.axis]
        return Splitter(self.cutter, landmarks(self.problem, self.cutter.medium), axes)

    @functools.cached_property
    def guess(self) -> Guess:
        def probe(i: int, term: Term) -> Any:
            if isinstance(term.where, Observed):
                return term.where.points, term.where.values[:, None] + 0 * term.where.points
            count = 8 if term.where.dimension == 0 else _PROBES
            return term.where.draw(self.streams.rng("probes", 0, i), count)[:2]

        return guess_scales(self.problem, [probe(*own) for own in enumerate(self.problem.terms)])

    @functools.cached_property
    def first_values(self) -> tuple[np.ndarray, np.ndarray]:
        """A level and a size for each unknown of the laws."""
        problem, guess = self.problem, self.guess
        point, levels, sizes = inner_points(problem.domain)[:1].T, [*guess.shift], [*guess.scale]
        for own in self.laws.further:
            formula = problem.formula("equations", own)
            level, raised = (
                formula.values(Level.of(problem, at), point, 0 * point)[0]
                for at in (guess.shift, guess.shift + guess.scale)
            )
            levels.append(level)
            sizes.append(max(abs(level), abs(raised)) or guess.scale.max())
        return np.nan_to_num(levels), np.nan_to_num(sizes, nan=1.0)

    @property
    def epsilon_r(self) -> list[float]:
        given, count = self.settings.general.epsilon_r, len(self.problem.sampled_terms)
        return [given or self.rule.failing_share * own for own in self.guess.terms[:count].tolist()]

    def answer(self, field: LocalField) -> LocalField:
        """Of the problem's own unknowns and parameters."""
        count, parameters = len(self.problem.unknowns), field.parameters
        if len(parameters) < len(self.problem.parameters):
            copies = field.weights[:, count : count + len(self.problem.parameters), 0]
            parameters = np.median(copies, 0)
        return dataclasses.replace(field, weights=field.weights[:, :count], parameters=parameters)

    def inspect(
        self, terms: Sequence[Term], field: LocalField, number: int, points: int, clock: Clock
    ) -> Inspection:
        """The failure check of some of the problem's terms. The equations share the `points`."""
        names = [term.name for term in self.problem.sampled_terms]
        count = sum(term.kind == "equation" for term in terms)
        inspectors, standards = [], []
        for term in terms:
            is_equation, i = term.kind == "equation", names.index(term.name)
            sampler = self.settings.sampler if is_equation else Subset()
            is_brief = self.rule.goes_by_error
            inspectors.append(Inspector(term, sampler, _OFFERED * is_equation, brief=is_brief))
            limit, scale = self.epsilon_r[i], float(self.guess.terms[i])
            standards.append(Standard(points // count * is_equation, scale, limit, limit))
        checker = Checker(inspectors, self.rule, self.streams, is_small=True)
        return checker.inspect(field, number, standards, np.ones(1), clock.is_overdue)

    def error(self, found: Totals, better: LocalField, level: float, more: float = 1.0) -> Error:
        """`more` is the error over the distance between the two fields."""
        names = self.problem.unknowns
        found = found.of_first(len(names))
        errors = np.maximum(more * np.sqrt(found.square_error), _ROUNDING * found.rms)
        over_spread, over_size = errors / found.yardsticks(self.guess.scale)
        if not over_spread.max() < NEAR:
            return Error("unresolved", level=level)
        worst = int(over_spread.argmax())
        return Error(
            None,
            self.answer(better),
            dict(zip(names, over_spread.tolist(), strict=True)),
            dict(zip(names, over_size.tolist(), strict=True)),
            names[worst],
            found.worst_points[worst].tolist(),
            level,
        )

    def figures(self, field: LocalField, passes: int, misfit: float, remark: str) -> dict[str, Any]:
        return {
            "steps": passes,
            "loss": misfit**2,
            "optimizer_stop": remark,
            "n_weights": field.weights.size,
            "causal_weight_min": None,
            "leaves": len(field.weights),
            "pinned": dict(self._pinned()),
        }

    def _pinned(self) -> Iterator[tuple[str, str]]:
        names = self.problem.domain.names
        for term in self.pins:
            pins = term.point_set.places[0].pins
            yield term.name, ", ".join(f"{names[axis]} = {at:.6g}" for axis, at in pins.items())

"""How many points each term gets, and how they are capped."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fipinn_jax.geometry.sets import Located
from fipinn_jax.problem.domains import read_start
from fipinn_jax.problem.statement import Statement
from fipinn_jax.problem.terms.term import Term
from fipinn_jax.solver.seam import Collocation
from fipinn_jax.solver.settings import PointBudget

_PER_DIMENSION = 256
_ADDED = 256
_ISOLATED = 32
_MOST_PULLED = 5
"""A condition gets its points once more for each singular place, up to this many times."""


class Quota(NamedTuple):
    first: int
    add: int
    most: int


def quotas(problem: Statement, budget: PointBudget, terms: Sequence[Term] = ()) -> list[Quota]:
    """Equations share the interior budget; each condition has one of its own.

    By default they are those of the problem's sampled terms.
    """
    equations = sum(term.kind == "equation" for term in problem.terms)
    # In many dimensions the added points are the only ones that see a feature at all.
    usual = _ADDED if budget.add is None else budget.add
    added = usual * min(max(problem.domain.dimension // 3, 1), 4) if budget.add is None else usual
    result = []
    for term in terms or problem.sampled_terms:
        dimension = term.point_set.dimension
        if term.kind == "equation":
            # A system has more to learn than one equation, but not in proportion.
            first, add, most = (
                math.ceil(count / math.sqrt(equations))
                for count in (budget.interior, added, budget.max)
            )
            add *= budget.update == "add"
        elif dimension == 0 or term.holds_by_form:
            first, add, most = budget.condition or _ISOLATED, 0, 0
        else:
            size = min(dimension or 1, 4)
            first = budget.condition or _PER_DIMENSION * size // (2 if size == 1 else 1)
            first *= 1 if budget.condition else min(1 + len(term.point_set.pulls), _MOST_PULLED)
            add = usual * size // 8 if budget.add_condition is None else budget.add_condition
            most = max(2 * first, first + add) if budget.add_condition is None else budget.max
        result.append(Quota(first, add, max(most, first + add) if add else first))
    return result


def first_points(
    problem: Statement, term: Term, budget: PointBudget, count: int, rng: np.random.Generator
) -> Collocation:
    where, domain = term.point_set, problem.domain
    if term.kind == "condition" and budget.condition_start is not None:
        box = read_start(
            "points.condition_start",
            budget.condition_start,
            domain.names,
            domain.base,
            problem.scope,
        )
        where = where.starting_in(box)
    if budget.design == "latin":
        return collocation(where.draw_latin(rng, count), 0)
    return collocation(where.draw(rng, count, start=True), 0)


def collocation(found: Located, round_number: int) -> Collocation:
    rounds = np.full(len(found.points), round_number)
    return Collocation(np.asarray(found.points), np.asarray(found.normals), rounds)


def enlarged(
    old: Collocation, new: Collocation, quota: Quota, rng: np.random.Generator
) -> Collocation:
    """Append points. Past the cap, older added points make room at random.

    The first points always stay: they are what covers the places where nothing has failed yet.
    """
    excess = len(old.points) + len(new.points) - quota.most
    keep = np.ones(len(old.points), bool)
    if excess > 0:
        keep[rng.permutation(np.arange(quota.first, len(keep)))[:excess]] = False
    return Collocation(*(np.concatenate([a[keep], b]) for a, b in zip(old, new, strict=True)))

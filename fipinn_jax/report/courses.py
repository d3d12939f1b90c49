"""Compared runs, round by round, and the one round of each that a table shows."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fipinn_jax.errors import InputError
from fipinn_jax.runs import folder as files

BUDGETS = ("points", "steps", "seconds")
CLOCK_NOISE = 0.1
"""The share by which a round may exceed a budget of seconds, and still count as within it."""
Folders = Mapping[tuple[str, str], Sequence[Path]]
"""By problem and variant: the run folders, one for each seed."""


@dataclasses.dataclass(frozen=True)
class Course:
    """One run. A failed one has no rounds."""

    status: str
    rounds: Sequence[Mapping[str, Any]] = ()
    settings: str = ""

    @classmethod
    def read(cls, run: Path) -> "Course":
        try:
            result = files.read_json(run / files.RESULT, ["status", "rounds"])
            settings = files.read_json(run / files.SETUP, ["settings"])["settings"]
        except InputError:
            return cls("failed")
        has_failed = result["status"] in ("diverged", "interrupted")
        rounds = () if has_failed else result["rounds"]
        return cls(result["status"], rounds, json.dumps(settings, sort_keys=True))

    @property
    def is_estimate(self) -> bool:
        return bool(self.rounds) and all(r["relative_l2_error"] is None for r in self.rounds)

    def series(self, key: str) -> np.ndarray:
        """After each round: the error, what was spent of a budget, or a figure of its record."""
        match key:
            case "error":
                return self.series(
                    "estimated_l2_error" if self.is_estimate else "relative_l2_error"
                )
            case "points":
                return np.maximum.accumulate([record["n_points"] for record in self.rounds])
            case "steps":
                return np.cumsum([record["steps"] for record in self.rounds])
            case "seconds" if all("training_seconds" in record for record in self.rounds):
                return np.cumsum(self.series("training_seconds") + self.series("sampling_seconds"))
        return np.array([math.inf if r[key] is None else r[key] for r in self.rounds])


Courses = Mapping[tuple[str, str], Sequence[Course]]


class Spread(NamedTuple):
    median: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        if not values:
            return cls(math.nan, math.nan, math.nan)
        return cls(float(np.median(values)), float(min(values)), float(max(values)))

    def text(self, style: str) -> str:
        """The median, and the range if that shows in this style."""
        median, lowest, highest = (_short(value, style) for value in self)
        return median if lowest == highest else f"{median} ({lowest} to {highest})"


class VariantLine(NamedTuple):
    """One variant on one problem, over its seeds."""

    problem: str
    variant: str
    courses: Sequence[Course]
    counts: Sequence[int]
    """Of each course: how many of its rounds are within the budget. The last of those is shown."""

    @property
    def failed(self) -> int:
        return sum(not course.rounds for course in self.courses)

    @property
    def converged(self) -> int:
        return sum(course.status == "converged" for course in self.courses)

    @property
    def is_estimate(self) -> bool:
        return any(course.is_estimate for course in self.courses)

    def spread(self, key: str) -> Spread:
        """A run with no round to show has an infinite error, and no other figure."""
        pairs = list(zip(self.courses, self.counts, strict=True))
        shown = [course.series(key)[count - 1] for course, count in pairs if count]
        missing = [math.inf for _, count in pairs if not count and key == "error"]
        return Spread.of(shown + missing)


def spread(values: Sequence[float | None], style: str) -> str:
    """The `Spread` of those that are known, as text."""
    return Spread.of([value for value in values if value is not None]).text(style)


def read_courses(runs: Folders) -> Courses:
    return {key: [Course.read(run) for run in seeds] for key, seeds in runs.items()}


def tabulated(courses: Courses, equal: str | None = None) -> list[VariantLine]:
    """Each run at its last round; or at its last within the `equal` budget that all reached."""
    lines = []
    for (problem, variant), seeds in courses.items():
        rivals = [c for key in courses if key[0] == problem for c in courses[key] if c.rounds]
        counts = [len(course.rounds) for course in seeds]
        if equal and rivals:
            budget = min(course.series(equal)[-1] for course in rivals)
            budget *= 1 + CLOCK_NOISE if equal == "seconds" else 1
            counts = [int((_spent(course, equal, rivals) <= budget).sum()) for course in seeds]
        lines.append(VariantLine(problem, variant, seeds, counts))
    return lines


def median_course(seeds: Sequence[Course], along: str, key: str) -> tuple[np.ndarray, np.ndarray]:
    """By round: the median of what is spent; and the median, lowest and highest of a figure.

    A run that stopped early keeps its last figures, so that the median stays fair.
    """
    good = [course for course in seeds if course.rounds]
    if not good:
        return np.empty(0), np.empty((3, 0))
    length = max(len(course.rounds) for course in good)

    def padded(name: str) -> list[np.ndarray]:
        return [np.pad(c.series(name), (0, length - len(c.rounds)), "edge") for c in good]

    failed = [np.full(length, np.inf)] * (len(seeds) - len(good) if key == "error" else 0)
    values = padded(key) + failed
    spent = np.arange(1, length + 1) if along == "round" else np.median(padded(along), 0)
    return spent, np.array([np.median(values, 0), np.min(values, 0), np.max(values, 0)])


def _spent(course: Course, budget: str, rivals: Sequence[Course]) -> np.ndarray:
    """Runs with the same settings and seed did the same work, which the quickest timed best."""
    twins = [
        rival.series(budget)
        for rival in rivals
        if rival.settings == course.settings and len(rival.rounds) == len(course.rounds)
    ]
    return np.min(twins, axis=0) if twins else np.empty(0)


def _short(value: float, style: str) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:{style}}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")

"""The keys under `network` for local networks."""

import dataclasses

from fipinn_jax.errors import check_range

FINER = 2
"""By how many degrees the solution that measures the error is finer."""
_DEGREES = {1: 12, 2: 12, 3: 7}
_MANY_FACETS, _FACETED_DEGREE = 60, 4
_GIGABYTES = {1: 2.0, 2: 2.0, 3: 4.0}
_BESIDES = 0.25
"""The share of the memory that is left to Python, its libraries and passing arrays."""


@dataclasses.dataclass(frozen=True)
class Local:
    degree: int | None = None
    memory: float | None = None

    def __post_init__(self) -> None:
        check_range("network.degree", self.degree, 2, 20)
        check_range("network.memory", self.memory, 0, strict=True)

    def degree_for(self, dimension: int, facets: int = 0) -> int:
        """Each edge between the `facets` of a solid is singular, so many call for more leaves."""
        return self.degree or (_FACETED_DEGREE if facets > _MANY_FACETS else _DEGREES[dimension])

    def gigabytes(self, dimension: int) -> float:
        return self.memory or _GIGABYTES[dimension]

    def bytes_for_solving(self, dimension: int) -> float:
        return 1e9 * (1 - _BESIDES) * self.gigabytes(dimension)

"""Rows that keep the unknowns continuous: between leaves, and from one slab to the next."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fipinn_jax.local.factors import Rows
from fipinn_jax.local.field import Weights, gain
from fipinn_jax.local.mesh import Mesh, Patches
from fipinn_jax.local.system import Block, System, Units
from fipinn_jax.terms.field import Derivatives

Jump = tuple[int, int]
"""An unknown, and the order of its derivative across a face."""


def joints(system: System, units: Units) -> Iterator[Block]:
    laws, mesh = system.laws, system.mesh
    further = [(u, 0) for u in range(len(laws.problem.unknowns), len(laws.varies))]
    for patches, is_within in _inner_surfaces(mesh):
        # Between materials the problem's own terms speak for its unknowns.
        if jumps := _jumps(laws.orders[:, patches.axis]) if is_within else further:
            yield _block(system, patches, jumps, units)
    if system.previous is not None and laws.line is not None:
        axis, start = laws.line.axis, laws.line.start
        if "start" not in mesh.kept:
            mesh.kept["start"] = mesh.section({axis: start})
        for patches in mesh.kept["start"]:
            yield _block(system, patches, _jumps(laws.orders[:, axis]), units)


def _jumps(orders: np.ndarray) -> list[Jump]:
    return [(unknown, order) for unknown, count in enumerate(orders) for order in range(count)]


def _inner_surfaces(mesh: Mesh) -> list[tuple[Patches, bool]]:
    """Those between two leaves, and whether these have the same label."""
    if "inner" not in mesh.kept:
        mesh.kept["inner"] = found = []
        for patches in mesh.surfaces:
            labels, is_inner = mesh.leaves.label[patches.leaves], patches.leaves[:, 1] >= 0
            for is_within in (True, False):
                rows = np.flatnonzero(is_inner & ((labels[:, 0] == labels[:, 1]) == is_within))
                found += [(patches.taken(rows), is_within)] if len(rows) else []
    return list(mesh.kept["inner"])


class _Jumps(NamedTuple):
    """Rows of which each part reads one unknown, by traces that all unknowns share."""

    blocks: Int[np.ndarray, "faces sides"]
    traces: Sequence[Float[np.ndarray, "faces sides rows features"]]
    factors: Sequence[Float[np.ndarray, "faces sides"]]
    columns: Sequence[slice]

    @property
    def nbytes(self) -> int:
        return sum({id(own): own.nbytes for own in self.traces}.values())

    def times(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(self.after(vector[..., None]).matrix.sum((1, 3)))

    def squares(self, vector: np.ndarray) -> np.ndarray:
        traces = {id(own): (own**2).sum(2) for own in self.traces}
        each = zip(self.traces, self.factors, self.columns, strict=True)
        parts = (
            traces[id(t)] * (f[..., None] * vector[:, c][self.blocks]) ** 2 for t, f, c in each
        )
        return np.asarray(sum(own.sum((1, 2)) for own in parts))

    def after(self, change: np.ndarray) -> Rows:
        own, each = change[self.blocks], zip(self.traces, self.factors, self.columns, strict=True)
        parts = [f[..., None, None] * (t @ own[:, :, c]) for t, f, c in each]
        return Rows(self.blocks, np.concatenate(parts, 2))


def _block(system: System, patches: Patches, jumps: Sequence[Jump], units: Units) -> Block:
    """With one side, the other is the slab before."""
    leaves, axis, laws = patches.leaves, patches.axis or 0, system.laws
    half, own, signs = system.half[leaves], units[leaves], [1.0, -1.0][: leaves.shape[1]]
    # A multiplier's unit grows as leaves shrink. Any other's is least where it must be exact.
    shared = own.min(1)
    shared[:, laws.multipliers] = own.max(1)[:, laws.multipliers]
    by_order = _traces(patches, max(order for _, order in jumps) + 1)
    gains = [gain(half, (axis,) * order) for order in range(len(by_order))]
    scales = [
        1 / (gains[o].max(1) * system.steepness((axis,) * o) * shared[:, u]) for u, o in jumps
    ]
    has = laws.has_feature(system.mesh.features)
    edges = np.cumsum([0, *has.sum(1)])
    rows = _Jumps(
        leaves,
        [by_order[o] if has[u].all() else by_order[o][..., has[u]] for u, o in jumps],
        [
            signs * gains[o] * own[..., u] * s[:, None]
            for (u, o), s in zip(jumps, scales, strict=True)
        ],
        [slice(edges[u], edges[u + 1]) for u, _ in jumps],
    )
    given: float | np.ndarray = 0.0
    if len(signs) == 1 and system.previous is not None:
        points = system.placed(patches.points).reshape(-1, half.shape[-1])
        local = system.previous.derivatives(points.T, Derivatives.of([(axis,) * (len(gains) - 1)]))
        values = np.stack([local[(axis,) * o][u].reshape(len(leaves), -1) for u, o in jumps], 1)
        given = (patches.tested(values) * np.transpose(scales)[..., None]).reshape(len(leaves), -1)

    def residuals(weights: Weights) -> np.ndarray:
        scaled = (weights / units[..., None]).reshape(len(weights), -1)
        return rows.times(scaled[:, system.columns]) - given

    return Block(rows, residuals)


def _traces(patches: Patches, orders: int) -> list[np.ndarray]:
    """By order: the rows of each side's features."""
    if (key := ("traces", orders)) not in patches.kept:
        partials = [(patches.axis or 0,) * order for order in range(orders)]
        sides = [patches.features(partials, side) for side in range(patches.leaves.shape[1])]
        patches.kept[key] = [
            np.stack([patches.tests @ own[p] for own in sides], 1) for p in partials
        ]
    return list(patches.kept[key])

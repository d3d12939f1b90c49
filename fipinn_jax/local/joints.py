"""Rows that keep the unknowns continuous: between leaves, and from one slab to the next."""

from collections.abc import Iterator, Sequence

import numpy as np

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


def _block(system: System, patches: Patches, jumps: Sequence[Jump], units: Units) -> Block:
    """With one side, the other is the slab before."""
    leaves, axis = patches.leaves, patches.axis or 0
    half, own = system.half[leaves], units[leaves]
    # A multiplier's unit grows as leaves shrink. Any other's is least where it must be exact.
    shared = own.min(1)
    shared[:, system.laws.multipliers] = own.max(1)[:, system.laws.multipliers]
    traces = _traces(patches, max(order for _, order in jumps) + 1)
    count, sides, rows, size = traces[0].shape
    matrix, factors = np.zeros((count, sides, len(jumps), rows, units.shape[1], size)), []
    for i, (unknown, order) in enumerate(jumps):
        partial, signs = (axis,) * order, np.array([1.0, -1.0][:sides])
        gains = gain(half, partial)
        factors.append(1 / (gains.max(1) * system.steepness(partial) * shared[:, unknown]))
        each = signs * gains * own[..., unknown] * factors[-1][:, None]
        matrix[:, :, i, :, unknown] = each[..., None, None] * traces[order]
    found = Rows(leaves, matrix.reshape(count, sides, len(jumps) * rows, -1)[..., system.columns])
    given: float | np.ndarray = 0.0
    if sides == 1 and system.previous is not None:
        points = system.placed(patches.points).reshape(-1, half.shape[-1])
        wanted = Derivatives.of([(axis,) * (len(traces) - 1)])
        local = system.previous.derivatives(points.T, wanted)
        values = np.stack([local[(axis,) * order][u].reshape(count, -1) for u, order in jumps], 1)
        given = (patches.tested(values) * np.transpose(factors)[..., None]).reshape(count, -1)

    def residuals(weights: Weights) -> np.ndarray:
        scaled = (weights / units[..., None]).reshape(len(weights), -1)
        return found.times(scaled[:, system.columns]) - given

    return Block(found, residuals)


def _traces(patches: Patches, orders: int) -> list[np.ndarray]:
    """By order: the rows of each side's features."""
    if (key := ("traces", orders)) not in patches.kept:
        partials = [(patches.axis or 0,) * order for order in range(orders)]
        sides = [patches.features(partials, side) for side in range(patches.leaves.shape[1])]
        patches.kept[key] = [
            np.stack([patches.tests @ own[p] for own in sides], 1) for p in partials
        ]
    return list(patches.kept[key])

"""A geometry file as a shape."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from fipinn_jax.errors import InputError, Remarks
from fipinn_jax.geometry.cad.dxf import read_dxf
from fipinn_jax.geometry.cad.msh import read_msh
from fipinn_jax.geometry.cad.parts import Flaw, Part
from fipinn_jax.geometry.cad.stl import read_stl
from fipinn_jax.geometry.enclosures import Enclosure
from fipinn_jax.geometry.shapes import Bounds, Group
from fipinn_jax.geometry.skins import Skin

MEGABYTES = {".dxf": 64, ".msh": 256, ".stl": 256}
_NATIVE = (".step", ".stp", ".iges", ".igs", ".brep", ".sldprt", ".ipt", ".f3d", ".x_t", ".dwg")
_LEVEL = 3e-7
"""Of a part's farthest coordinate. A tile that is flatter is flat: STL has seven digits."""


def read_part(
    key: str,
    path: Path,
    scale: float,
    layers: Sequence[str] | None,
    axes: np.ndarray,
    window: Bounds,
    remarks: Remarks,
) -> Enclosure:
    """Faces that lie on the `window` of its axes, up to rounding, are put onto it."""
    suffix = path.suffix.lower()
    if suffix not in MEGABYTES:
        cause = (
            "STEP and the like are not read" if suffix in _NATIVE else "that format is not known"
        )
        raise InputError(
            f"{key}: {path.name}: {cause}. Export a solid as STL or as a mesh of Gmsh's (.msh), "
            "and a plane outline as DXF."
        )
    if layers is not None and suffix != ".dxf":
        raise InputError(f"{key}: only a DXF drawing has 'layers'. Remove them.")
    if not path.is_file():
        raise InputError(f"{key}: cannot read {path}, as there is no such file. Check the path.")
    state = path.stat()
    if state.st_size > MEGABYTES[suffix] * 2**20:
        raise InputError(f"{key}: {path} is over {MEGABYTES[suffix]} MB. Export it more coarsely.")
    try:
        part = _part(
            path.resolve(),
            suffix,
            layers and tuple(layers),
            (state.st_mtime_ns, state.st_ctime_ns, state.st_size),
        )
    except Flaw as flaw:
        raise InputError(f"{key}: {path.name}: {flaw}") from None
    except OSError as error:
        raise InputError(f"{key}: cannot read {path} ({error.strerror}). Check the path.") from None
    for doubt in part.doubts:
        said = f"{key}: {path.name}: {doubt}"
        remarks.append(InputError(said) if isinstance(doubt, Flaw) else said)
    if (size := part.skin.points.shape[1]) != len(axes):
        fix = "Put it under 'extrude'" if size == 2 and len(axes) == 3 else f"Give {size} of them"
        raise InputError(
            f"{key}: {path.name} is a {'plane shape' if size == 2 else 'solid'}, and there are "
            f"{len(axes)} space coordinates. {fix}."
        )
    placed = _placing([part.skin, *part.volumes.values(), *part.outlines.values()], scale, window)

    def shape(skin: Skin | None) -> Enclosure | None:
        return None if skin is None else Enclosure(axes, skin.moved(placed(skin.points), scale))

    names = dict.fromkeys([*part.volumes, *part.outlines])
    groups = {n: Group(shape(part.volumes.get(n)), shape(part.outlines.get(n))) for n in names}
    mesh = part.mesh and part.mesh._replace(points=placed(part.mesh.points))
    return Enclosure(axes, part.skin.moved(placed(part.skin.points), scale), groups, mesh)


@functools.lru_cache(4)
@np.errstate(all="ignore")
def _part(path: Path, suffix: str, layers: Sequence[str] | None, version: object) -> Part:
    """A problem is read several times, and its file only if `version` has changed."""
    if suffix == ".dxf":
        return read_dxf(path, layers)
    return read_msh(path) if suffix == ".msh" else read_stl(path)


def _placing(
    skins: Sequence[Skin], scale: float, window: Bounds
) -> Callable[[np.ndarray], np.ndarray]:
    """Scales points, and puts those of a flat face at one value: the one that a user would type."""
    skin, (lower, upper) = skins[0], np.concatenate([skin.boxes for skin in skins], 1)
    slack = min(_LEVEL * np.abs(skin.extent).max(), 1e-5 * np.ptp(skin.extent, axis=0).max())
    sizes = upper - lower
    is_flat = (sizes <= slack) & (sizes < 1e-4 * sizes.max(1, keepdims=True))
    levels = []  # by axis: values of the file over what they become, for its faces and the window
    for axis, bounds in enumerate(np.transpose(window)):
        values = np.unique(lower[is_flat[:, axis], axis])
        values = values[np.diff(values, prepend=-np.inf) > 2 * slack]
        typed = np.array([_typed(value, scale, slack) for value in values.tolist()])
        ends = bounds[np.abs(skin.extent[:, axis, None] - bounds / scale).min(0) <= slack]
        levels.append([np.array([values, typed]), np.array([ends / scale, ends])])

    def placed(points: np.ndarray) -> np.ndarray:
        found = points * scale
        for axis, each in enumerate(levels):
            for values, targets in (found for found in each if found.size):
                nearest = np.searchsorted((values[1:] + values[:-1]) / 2, points[:, axis])
                is_on = np.abs(points[:, axis] - values[nearest]) <= 2 * slack
                found[is_on, axis] = targets[nearest[is_on]]
        return found

    return placed


def _typed(value: float, scale: float, slack: float) -> float:
    """A number in single precision stands for the shortest decimal that it was rounded from."""
    if abs(value) < slack:
        return 0.0
    single = np.float32(value)
    return float(f"{(float(str(single)) if float(single) == value else value) * scale:.14g}")

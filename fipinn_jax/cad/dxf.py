"""DXF drawings. Curves stay exact, and all that is no outline is passed over."""

import collections
import functools
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fipinn_jax.cad.mending import facing_out, mended_curves
from fipinn_jax.cad.parts import Flaw, Part, check_finite, library
from fipinn_jax.errors import suggest
from fipinn_jax.geometry.curves import Controls, Curves, arc, lines, spline

MOST_CURVES = 200_000
_DEEPEST = 32
_PLAIN = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE")
_POLYLINES = ("LWPOLYLINE", "POLYLINE")
_AUXILIARY = re.compile("CENTER|CENTRE|DASHDOT|PHANTOM|HIDDEN", re.I)
"""The line types of axes, and of edges that lie behind the drawing's plane."""


def read_dxf(path: Path, layers: Sequence[str] | None) -> Part:
    """`layers` are those that make the outline; by default, all that are shown."""
    by_layer = _curves_by_layer(path, layers is not None)
    for name in layers or ():
        if name not in by_layer:
            raise Flaw(f"it has no curves on a layer '{name[:60]}'. {suggest(name, by_layer)}")
    names = list(dict.fromkeys(layers or by_layer))
    if not names:
        raise Flaw("it holds no lines, arcs or splines. Export the outline as a plane drawing.")
    batches = [(i, own) for i, name in enumerate(names) for own in by_layer[name]]
    owners = np.concatenate([np.full(len(own), i) for i, own in batches])
    curves, tiles, sources = mended_curves(Curves.of([own for _, own in batches]))
    skin = facing_out(curves)
    outlines = {
        name: skin.taken(np.unique(tiles[owners[sources] == i])) for i, name in enumerate(names)
    }
    outlines = {name: own for name, own in outlines.items() if len(own)}
    return Part(skin, outlines=outlines)


def _curves_by_layer(path: Path, with_hidden: bool) -> dict[str, list[Controls]]:
    ezdxf, found = library("ezdxf"), collections.defaultdict[Any, list[Controls]](list)
    logging.getLogger("ezdxf").setLevel(logging.ERROR)
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        if b"EOF" not in file.read():
            count = path.read_bytes().count(b"\n") + 1
            raise Flaw(
                f"it is cut short, or is no DXF file: it ends at line {count:,} with no EOF. Copy "
                "or export it again."
            )
    try:
        drawing = ezdxf.readfile(path)
        if (count := _count(drawing)) > MOST_CURVES:
            raise Flaw(f"it has {count:,} curves, and the limit is {MOST_CURVES:,}. Simplify it.")
        for layer, entity in _entities(drawing, drawing.modelspace(), "0", with_hidden):
            controls = _controls(entity)
            found[layer, controls.shape[1]].append(controls)
    except (Flaw, MemoryError):
        raise
    except Exception as error:  # ezdxf lets many kinds through on a damaged file
        raise Flaw(f"it cannot be read as DXF ({str(error)[:120]}). Export it again.") from None
    by_layer = collections.defaultdict[str, list[Controls]](list)
    for (layer, _), each in found.items():
        by_layer[layer].append(controls := np.concatenate(each))
        check_finite(np.where(controls[..., 2:] > 0, controls, np.nan))
    return dict(by_layer)


def _count(drawing: Any) -> int:
    """Of the curves that its blocks unfold to, without unfolding them."""

    @functools.cache
    def in_block(name: str, depth: int) -> int:
        if depth > _DEEPEST:
            raise Flaw(f"its block '{name[:60]}' holds itself, or lies too deep. Explode it.")
        return sum(weight(own, depth) for own in drawing.blocks.get(name) or ())

    def weight(entity: Any, depth: int) -> int:
        if entity.dxftype() == "INSERT":
            return int(entity.mcount) * max(in_block(entity.dxf.name, depth + 1), 1)
        if entity.dxftype() == "SPLINE":
            return int(entity.control_point_count() or entity.fit_point_count())
        return len(entity) if entity.dxftype() in _POLYLINES else 1

    return sum(weight(own, 0) for own in drawing.modelspace())


def _entities(
    drawing: Any, entities: Iterable[Any], outer: str, with_hidden: bool
) -> Iterator[tuple[str, Any]]:
    """Plain curves with their layers. In a block, layer 0 stands for that of the block."""
    for entity in entities:
        kind = entity.dxftype()
        if kind not in (*_PLAIN, *_POLYLINES, "INSERT"):
            continue
        name = outer if entity.dxf.layer == "0" else entity.dxf.layer
        layer = drawing.layers.get(name) if drawing.layers.has_entry(name) else None
        style = entity.dxf.linetype
        style = layer.dxf.linetype if layer and style.upper() == "BYLAYER" else style
        is_hidden = bool(layer and (layer.is_off() or layer.is_frozen())) or entity.dxf.invisible
        if (
            is_hidden or _AUXILIARY.match(style) or name.upper() == "DEFPOINTS"
        ) and not with_hidden:
            continue
        if kind == "INSERT":
            for own in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield from _entities(drawing, own.virtual_entities(), name, with_hidden)
        elif kind in _POLYLINES:
            yield from ((name, own) for own in entity.virtual_entities() if own.dxftype() in _PLAIN)
        else:
            yield name, entity


def _controls(entity: Any) -> Controls:
    """As seen from above."""
    kind, given = entity.dxftype(), entity.dxf
    if kind == "LINE":
        return lines(np.array([[given.start.xyz[:2], given.end.xyz[:2]]]))
    if kind == "SPLINE":
        tool = entity.construction_tool()
        points = np.array([(own.x, own.y, 1.0) for own in tool.control_points])
        weights = np.array(tool.weights() or [1.0])[:, None]
        return spline(points * weights, np.array(tool.knots()), tool.degree)
    if kind == "ELLIPSE":
        center, axes = given.center, [given.major_axis, entity.minor_axis]
        first, last = given.start_param, given.end_param
    else:
        frame = entity.ocs()
        center = frame.to_wcs(given.center)
        axes = [frame.to_wcs(own) for own in ((given.radius, 0, 0), (0, given.radius, 0))]
        first, last = np.radians(
            [given.start_angle, given.end_angle] if kind == "ARC" else [0, 360]
        )
    turn = (last - first) % math.tau
    if min(turn, math.tau - turn) < 1e-9 and (last != first or kind == "ELLIPSE"):
        turn = math.tau
    return arc(
        np.array(center.xyz[:2]), np.array([own.xyz[:2] for own in axes]), first, first + turn
    )

"""A file of Gmsh's as points, cells and groups.

meshio reads the points and the cells. The groups are read here, as it loses those that have a
sign, share a name or are partitioned, and refuses a file in which some cells have none.
"""

import contextlib
import io
import re
import struct
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fipinn_jax.geometry.cad.parts import Flaw, library

CellBlock = tuple[str, np.ndarray]
Numbered = tuple[int, int]
"""A dimension and a tag."""

_OWN_SECTIONS = "PhysicalNames", "Entities", "PartitionedEntities", "GhostElements"


class GmshMesh(NamedTuple):
    points: np.ndarray
    blocks: list[CellBlock]
    members: list[dict[int, Any]]
    """For each block, by the tag of a group: its rows that are in that."""
    names: dict[Numbered, str]


def read_mesh(path: Path) -> GmshMesh:
    meshio, data = library("meshio"), path.read_bytes()
    if b"$MeshFormat" not in data[:4096]:
        raise Flaw("it is no mesh of Gmsh's. Save it from Gmsh, in format 2.2 or 4.1.")
    for name in ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements"):
        is_wanted = name in ("Nodes", "Elements") or f"\n${name}".encode() in b"\n" + data[: 2**20]
        if is_wanted and f"$End{name}".encode() not in data:
            count = data.count(b"\n") + 1
            raise Flaw(
                f"it is cut short: it ends at line {count:,}, before the end of ${name}. Copy or "
                "export it again."
            )
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            return _parsed(meshio, path, data)
    except Exception as error:  # meshio lets many kinds through on a damaged file
        raise Flaw(
            f"it cannot be read as a mesh ({str(error)[:120] or type(error).__name__}). Save it "
            "again in format 2.2 or 4.1."
        ) from None


def _parsed(meshio: Any, path: Path, data: bytes) -> GmshMesh:
    version, is_binary, size = _section(data, "MeshFormat")[1].split()[:3]
    lines = _section(data, "PhysicalNames")[1].decode(errors="replace")
    named = re.findall(r'^\s*(\d) +(-?\d+) +"(.*)"', lines, re.M)
    names = {(int(dimension), abs(int(tag))): name for dimension, tag, name in named}
    if float(version) < 4.1:
        mesh = meshio.gmsh.read(path)
        tags = [np.abs(physical) for physical in mesh.cell_data.get("gmsh:physical", ())]
        members = [
            {tag: of_block == tag for tag in np.unique(of_block).tolist() if tag}
            for of_block in tags
        ]
    else:
        groups: dict[Numbered, list[int]] = {}
        for name in _OWN_SECTIONS:
            span, body = _section(data, name)
            data = data[: span.start] + data[span.stop :]
            if body and name.endswith("Entities"):
                take = _taker(body, int(size) if int(is_binary) else None)
                groups |= _entities(take, is_partitioned=name != "Entities")
        with tempfile.TemporaryDirectory() as folder:
            (rest := Path(folder, "mesh.msh")).write_bytes(data)
            mesh = meshio.gmsh.read(rest)
        entities = zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True)
        each = [
            groups.get((block.dim, int(tags[0])), []) if len(tags) else []
            for block, tags in entities
        ]
        members = [dict.fromkeys(tags, slice(None)) for tags in each]
    blocks = [(block.type, block.data) for block in mesh.cells]
    return GmshMesh(mesh.points, blocks, members or [{}] * len(blocks), names)


def _section(data: bytes, name: str) -> tuple[slice, bytes]:
    """Where it stands, and what it holds. Both are empty if there is none."""
    found = re.search(rb"\$%b\r?\n(.*?)\$End%b\s*" % (name.encode(), name.encode()), data, re.S)
    return (slice(*found.span()), found[1]) if found else (slice(0, 0), b"")


def _taker(body: bytes, size: int | None) -> Callable[[str, int], list[Any]]:
    """Reads on: ints (i), doubles (d) or counts (n). Those have a `size` if the file is binary."""
    words, stream = iter(body.split() if size is None else ()), io.BytesIO(body)

    def take(kind: str, count: int) -> list[Any]:
        if size is None:
            return [(float if kind == "d" else int)(next(words)) for _ in range(count)]
        form = f"={count}" + ({4: "I", 8: "Q"}[size] if kind == "n" else kind)
        return list(struct.unpack(form, stream.read(struct.calcsize(form))))

    return take


def _entities(
    take: Callable[[str, int], list[Any]], *, is_partitioned: bool
) -> dict[Numbered, list[int]]:
    """The groups of each. A cut between two partitions is in none."""
    if is_partitioned:
        take("i", 2 * take("n", 2)[1])
    found = {}
    for dimension, count in enumerate(take("n", 4)):
        for _ in range(count):
            (tag,), of_parent = take("i", 1), dimension
            if is_partitioned:
                of_parent = take("i", 2)[0]
                take("i", *take("n", 1))
            take("d", 6 if dimension else 3)
            groups = take("i", *take("n", 1))
            if dimension:
                take("i", *take("n", 1))
            found[dimension, tag] = [abs(group) for group in groups if of_parent == dimension]
    return found

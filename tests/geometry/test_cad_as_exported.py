"""Drawings and meshes with the quirks that the programs which export them have."""

import math
import xml.etree.ElementTree as ElementTree

import ezdxf
import meshio
import numpy as np
import pytest
from conftest import statement

import fipinn_jax as fp
from fipinn_jax.geometry.shapes import Cells
from fipinn_jax.problem.terms.field import ConstantField
from fipinn_jax.report.export import export_cells
from fipinn_jax.runs.outputs import evaluated

SQUARE = [(0, 0), (4, 0), (4, 4), (0, 4)]


def read(path, outputs=(), **options):
    return statement(
        coordinates=["x", "y"],
        region={"file": str(path), **options},
        equations=["laplacian(u) = 0"],
        conditions=[{"where": "boundary", "equation": "u = x"}],
        exact=None,
        outputs={"area": "integral(x * n_x, boundary)", **dict(outputs)},
    )


def value(problem, name="area"):
    field, point = ConstantField.of(problem, 0.0), problem.domain.center[None]
    return evaluated(problem, field, problem.outputs[name], point, 1)[0]


def drawn(folder, draw, version="R2010"):
    drawing = ezdxf.new(version, setup=True)
    drawing.modelspace().add_lwpolyline(SQUARE, close=True)
    draw(drawing.modelspace())
    drawing.saveas(path := folder / "part.dxf")
    return path


def bent_hole(space):
    space.add_lwpolyline([(1, 1, 1e-12), (2, 1, 0), (2, 2, -1e-9), (1, 2, 0)], "xyb", close=True)


def iso_axis(space):
    space.doc.linetypes.add("ACAD_ISO08W100", [2.0, 1.25, -0.25, 0.25, -0.25])
    space.add_line((-1, 2), (5, 2), dxfattribs={"linetype": "ACAD_ISO08W100"})


def smoothed_hole(space):
    line = space.add_polyline2d([(1, 1), (3, 1), (3, 2), (1, 2)], close=True)
    line.append_vertices([(0.5, 0.5), (3.5, 3)], dxfattribs={"flags": 16})


@pytest.mark.parametrize(
    ("draw", "hole"),
    [
        (lambda space: space.add_ellipse((2, 2), (1, 0), 0.5, 0, 6.2832), math.pi / 2),
        (lambda space: space.add_ellipse((2, 2), (1, 0), 0.5, 0, 6.283), math.pi / 2),
        (bent_hole, 1),
        (iso_axis, 0),
        (smoothed_hole, 2),
    ],
)
def test_the_area_is_the_one_that_was_drawn(tmp_path, draw, hole):
    assert value(read(drawn(tmp_path, draw))) == pytest.approx(16 - hole, rel=1e-8)


def test_a_closed_spline_is_an_outline(tmp_path):
    def draw(space):
        space.add_spline().set_closed([(1, 1, 0), (3, 1, 0), (3, 3, 0), (1, 3, 0)], 2)

    assert value(read(drawn(tmp_path, draw))) == pytest.approx(16 - 4 * 5 / 6)


@pytest.mark.parametrize(("stored", "typed"), [("BORE", "bore"), ("\u5b54", "\u5b54")])
def test_a_layer_is_found_in_any_case_and_script(tmp_path, stored, typed):
    path = drawn(tmp_path, lambda on: on.add_circle((2, 2), 1, {"layer": stored}), "R2000")
    assert value(read(path, layers=["0", typed])) == pytest.approx(16 - math.pi)


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda space: space.add_region(), "REGION"),
        (lambda space: space.doc.add_xref_def("other.dxf", "other"), "external reference 'other'"),
        (lambda space: space.add_circle((4, 2), 1), "cross"),
    ],
)
def test_what_is_left_out_of_a_drawing_is_said(tmp_path, draw, words):
    try:
        said = " ".join(map(str, read(drawn(tmp_path, with_data(draw))).scope.remarks))
    except fp.InputError as error:
        said = str(error)
    assert words in said


def with_data(draw):
    """ezdxf writes no REGION that is empty."""

    def filled(space):
        if (entity := draw(space)) is not None and entity.dxftype() == "REGION":
            entity.sat = ["0 0 0 0"]

    return filled


def mesh_41(path, line_groups="1 7", corners="0 0 0\n2 0 0\n2 1 0\n0 1 0", more=""):
    """A rectangle of two triangles, whose lower side is a line."""
    path.write_text(
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"
        '$PhysicalNames\n2\n1 7 "hot wall"\n2 3 "body"\n$EndPhysicalNames\n'
        f"$Entities\n0 2 1 0\n1 0 0 0 2 0 0 {line_groups} 0\n2 2 0 0 2 1 0 0 0\n"
        "1 0 0 0 2 1 0 1 3 0\n$EndEntities\n"
        f"$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n{corners}\n$EndNodes\n"
        f"$Elements\n{2 + bool(more)} {3 + bool(more)} 1 4\n1 1 1 1\n1 1 2\n"
        f"2 1 2 2\n2 1 2 3\n3 1 3 4\n{more}$EndElements\n"
    )
    return path


@pytest.mark.parametrize(
    "options",
    [{}, {"line_groups": "1 -7"}, {"line_groups": "2 9 7"}, {"more": "1 2 1 1\n4 2 3\n"}],
    ids=["plain", "signed", "in two groups", "saved with all elements"],
)
def test_a_group_keeps_its_lines(tmp_path, options):
    problem = read(mesh_41(tmp_path / "a.msh", **options), {"length": "integral(1, hot wall)"})
    assert (value(problem), value(problem, "length")) == pytest.approx((2, 2))


def test_a_mesh_in_another_plane_is_laid_flat(tmp_path):
    problem = read(mesh_41(tmp_path / "a.msh", corners="0 0 0\n2 0 0\n2 0 1\n0 0 1"))
    assert value(problem) == pytest.approx(2) and "x-z plane" in problem.scope.remarks[0]


def test_cells_that_overlap_are_refused(tmp_path):
    points = [(x, y, 0) for x, y in (*SQUARE, (1, 1), (2, 1), (1, 2))]
    tags = {f"gmsh:{kind}": [[1, 1, 2]] for kind in ("physical", "geometrical")}
    mesh = meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3], [4, 5, 6]])], {}, tags)
    meshio.gmsh.write(path := tmp_path / "a.msh", mesh, "2.2", False)
    with pytest.raises(fp.InputError, match="overlap"):
        fp.solve(fp.Problem(**read(path).source.spec), network="local")


def test_a_vtu_file_is_ascii_and_its_wedges_keep_their_turn(tmp_path):
    points = np.array([[0, 0, z] + np.eye(3, k=-1)[i] for z in (0, 1) for i in range(3)])
    cells = Cells(points, [("wedge", np.arange(6)[None])])
    export_cells(path := tmp_path / "a.vtu", cells, {"T [\u00b0C]": np.arange(6)})
    assert path.read_bytes().isascii()
    assert ElementTree.parse(path).find(".//PointData/DataArray").get("Name") == "T [\u00b0C]"
    # meshio mirrors what it reads, so the file has Gmsh's order, which is VTK's too.
    assert meshio.read(path).cells[0].data.tolist() == [[0, 2, 1, 3, 5, 4]]

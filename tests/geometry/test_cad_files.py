"""Drawings, meshes and STL files, all made here."""

import html
import json
import math
import shutil
import sys

import ezdxf
import jax
import meshio
import numpy as np
import pytest
from conftest import solve_local, solve_small, statement

import fipinn_jax as fp
from fipinn_jax.cli import predict
from fipinn_jax.geometry.cad import parts, reading
from fipinn_jax.problem.terms.field import ConstantField
from fipinn_jax.runs.outputs import evaluated

SQUARE = [(0, 0), (4, 0), (4, 4), (0, 4)]
TETRAHEDRON = np.array([[0, 0, 0], [2, 0, 0], [0, 3, 0], [0.3, 0.2, 1.0]])
FACETS = TETRAHEDRON[[[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]]]


def keys(path, names="xy", **options):
    return {
        "coordinates": list(names),
        "region": {"file": str(path), **options},
        "unknowns": ["u"],
        "equations": ["laplacian(u) = 0"],
        "conditions": [{"where": "boundary", "equation": "u = x"}],
        "exact": {"u": "x"},
    }


def size_of(path, names="xy", **options):
    """By the divergence theorem, which takes the normals to be right too."""
    spec = keys(path, names, **options)
    problem = statement(**spec, outputs={"size": "integral(x * n_x, boundary)"})
    field, point = ConstantField.of(problem, 0.0), problem.domain.center[None]
    return evaluated(problem, field, problem.outputs["size"], point, 1)[0]


def drawn(folder, draw):
    drawing = ezdxf.new(setup=True)
    draw(drawing.modelspace())
    drawing.saveas(path := folder / "part.dxf")
    return path


def binary(path, facets):
    rows = np.zeros(len(facets), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("", "<u2")])
    rows["corners"] = facets
    path.write_bytes(
        b"solid, and yet binary".ljust(80) + len(rows).to_bytes(4, "little") + rows.tobytes()
    )
    return path


def text(path, facets):
    loops = ("".join(f"vertex {x} {y} {z}\n" for x, y, z in facet) for facet in facets)
    body = "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
    path.write_text(f"solid a\n{body}endsolid a\n")
    return path


def slot(space):
    space.add_lwpolyline([(0, 0, 0), (3, 0, 1), (3, 2, 0), (0, 2, 1)], "xyb", close=True)


def mirrored_arc(space):
    space.add_arc((-1, 0), 1, 0, 180, dxfattribs={"extrusion": (0, 0, -1)})
    space.add_line((0, 1e-10), (2, 0))


def blocks(space):
    space.doc.blocks.new("hole").add_circle((0, 0), 0.25)
    space.add_lwpolyline(SQUARE, close=True)
    space.add_blockref("hole", (2, 1), {"xscale": 2, "rotation": 30}).grid((2, 1), (1.5, 1))


def splines(space):
    space.add_open_spline([(0, 0), (1, 2), (2, 0)], 2)
    space.add_open_spline([(0, 0), (0.5, 0), (1, 0), (1.5, 0), (2, 0)], 3)
    space.add_spline().apply_construction_tool(ezdxf.math.rational_bspline_from_arc((9, 0), 1))


def cluttered(space):
    space.add_lwpolyline(SQUARE, close=True)
    space.add_line((4, 0), (0, 0))
    space.add_line((4, 1), (4, 3))
    for _ in range(2):
        space.add_circle((2, 2), 1)
    space.add_arc((2, 2), 1, 20, 200)
    space.add_text("4 mm")
    space.add_linear_dim((0, -1), (0, 0), (4, 0)).render()
    space.add_line((-1, 2), (5, 2), dxfattribs={"linetype": "CENTER"})


@pytest.mark.parametrize(
    ("draw", "area"),
    [
        (slot, 6 + math.pi),
        (mirrored_arc, math.pi / 2),
        (lambda space: space.add_ellipse((1, 1), (3, 4), 0.2), 5 * math.pi),
        (blocks, 16 - math.pi / 4),
        (splines, 4 / 3 + math.pi),
        (cluttered, 16 - math.pi),
    ],
)
def test_curves_of_a_drawing_stay_exact(tmp_path, draw, area):
    assert size_of(drawn(tmp_path, draw), scale="mm") == pytest.approx(1e-6 * area, rel=1e-9)


def ring(space):
    space.add_circle((0, 0), 2, dxfattribs={"layer": "Rim & more (a and b)"})
    space.add_circle((0, 0), 1, dxfattribs={"layer": "bore"})


def test_layers_are_places_and_a_run_keeps_its_drawing(tmp_path):
    spec = keys(path := drawn(tmp_path, ring)) | {"exact": {"u": "log(x^2 + y^2) / 2"}}
    spec["conditions"] = {
        "inner": {"where": "bore", "equation": "u = 0"},
        "outer": {"where": "Rim & more (a and b)", "equation": "u_n = 0.5"},
    }
    spec["outputs"] = {"flux": "integral(u_n, bore)"}
    solution = solve_local(fp.Problem(**spec), output=tmp_path / "run", report=True)
    assert solution.status == "converged" and solution.result["relative_l2_error"] < 1e-6
    assert solution.outputs["flux"] == pytest.approx(-2 * math.pi, rel=1e-6)
    report = (tmp_path / "run" / "report.html").read_text("utf-8")
    assert "Rim & more" not in report and html.escape("Rim & more") in report
    moved = shutil.move(tmp_path / "run", tmp_path / "moved")
    path.rename(tmp_path / "outside.dxf")
    assert fp.load(moved)([[1.5, 0]])[0, 0] == pytest.approx(math.log(1.5), rel=1e-5)
    stored = json.loads((moved / "run.json").read_text())
    stored["problem"]["holes"] = {"a": {"union": [{"file": "../outside.dxf"}]}}
    (moved / "run.json").write_text(json.dumps(stored))
    with pytest.raises(fp.InputError, match="lies outside the folder"):
        fp.load(moved)


def test_a_layer_as_a_material_and_a_drawing_extruded(tmp_path):
    path = drawn(tmp_path, ring)
    assert size_of(path, layers="bore") == pytest.approx(math.pi)
    spec = keys(path, "xyz") | {"region": {"extrude": {"shape": {"file": str(path)}, "z": [0, 1]}}}
    assert statement(**spec).domain.contains(
        np.array([[1.5, 0, 0.5], [0.5, 0, 0.5], [1.5, 0, 2]])
    ).tolist() == [True, False, False]


def test_the_deep_network_solves_on_a_drawing(tmp_path):
    solution = solve_small(fp.Problem(**keys(drawn(tmp_path, slot))), grading=False)
    assert solution.status == "converged" and solution.result["relative_l2_error"] < 1e-6


def test_separate_pieces_are_all_solved(tmp_path):
    path = drawn(
        tmp_path, lambda space: [space.add_circle((x, 0), r) for x, r in ((0, 1), (9, 0.05))]
    )
    spec = keys(path) | {"equations": ["laplacian(u) = -4"], "exact": None}
    spec["conditions"] = [{"where": "region", "equation": "u = 0"}]
    found = solve_local(fp.Problem(**spec))([[0, 0], [9, 0]])[:, 0]
    assert found == pytest.approx([1, 0.0025], rel=1e-6)


def bar(path, version, is_binary=False):
    """Two unit squares side by side. The tags of lines and areas collide, as Gmsh's may."""
    points = [(0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 1, 0), (1, 1, 0), (2, 1, 0)]
    cells = [("line", [[0, 3]]), ("line", [[2, 5]]), ("quad", [[0, 1, 4, 3]])]
    cells.append(("triangle", [[1, 2, 5], [1, 4, 5]]))
    tags = [[1], [2], [1], [2, 2]]
    names = {"<b>hot": [1, 1], "cold": [2, 1], "steel": [1, 2], "wood": [2, 2]}
    homes = {"gmsh:dim_tags": [[1, 1], [2, 1], [1, 2], [1, 1], [2, 2], [1, 2]]}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    mesh = meshio.Mesh(
        points, cells, homes, data, {n: np.array(group) for n, group in names.items()}
    )
    meshio.gmsh.write(path, mesh, version, is_binary)
    return path


def layered(path):
    return keys(path) | {
        "constants": {"k": 1},
        "materials": {"metal": {"where": "steel", "constants": {"k": 4}}},
        "equations": ["div(k * grad(u)) = 0"],
        "conditions": {
            "heated": {"where": "<b>hot", "equation": "k * u_n = 1"},
            "held": {"where": "cold", "equation": "u = 0"},
            "free": {"where": "elsewhere", "equation": "u_n = 0"},
        },
        "exact": {"u": "where(x < 1, 1.25 - x / 4, 2 - x)"},
        "outputs": {"inner": "mean(u, wood)", "passed": "integral(-k * u_n, cold)"},
    }


@pytest.mark.parametrize(("version", "is_binary"), [("2.2", False), ("4.1", True)])
def test_groups_of_a_mesh_are_places_and_materials(tmp_path, version, is_binary):
    spec = layered(bar(tmp_path / "bar.msh", version, is_binary))
    solution = solve_local(fp.Problem(**spec), output=tmp_path / "run")
    assert solution.result["relative_l2_error"] < 1e-9
    assert solution.outputs == pytest.approx({"inner": 0.5, "passed": 1}, rel=1e-7)
    slope = jax.jit(jax.grad(lambda at: solution.function(at)[0]))(np.array([0.5, 0.5]))
    assert slope == pytest.approx([-0.25, 0], abs=1e-6)
    assert predict.main([str(tmp_path / "run"), "-o", str(tmp_path / "bar.vtu")]) == 0
    mesh = meshio.read(tmp_path / "bar.vtu")
    assert {block.type: len(block) for block in mesh.cells} == {"quad": 1, "triangle": 2}
    assert mesh.point_data["u"] == pytest.approx(
        np.interp(mesh.points[:, 0], [0, 1, 2], [1.25, 1, 0]), abs=1e-8
    )


def test_a_solid_mesh_and_one_of_second_order(tmp_path):
    def saved(name, points, kind, cells):
        tags = {f"gmsh:{kind}": [[1] * len(cells)] for kind in ("physical", "geometrical")}
        meshio.gmsh.write(
            tmp_path / name, meshio.Mesh(points, [(kind, cells)], {}, tags), "2.2", False
        )
        return tmp_path / name

    both = saved("a.msh", [*TETRAHEDRON, [0, 0, -2]], "tetra", [[0, 1, 2, 3], [0, 1, 2, 4]] * 2)
    assert size_of(both, "xyz") == pytest.approx(3)
    points = [(0, 0, 0), (2, 0, 0), (0, 2, 0), (1, -0.3, 0), (1, 1, 0), (0, 1, 0)]
    assert size_of(saved("b.msh", points, "triangle6", [range(6)])) == pytest.approx(2.4)


@pytest.mark.parametrize("write", [binary, text])
def test_flipped_and_repeated_facets_change_nothing(tmp_path, write):
    facets = [FACETS[0], FACETS[1][::-1], *FACETS[1:], *(0.2 * FACETS + 0.2), *(FACETS + 5)]
    assert size_of(write(tmp_path / "a.STL", facets), "xyz") == pytest.approx(2 - 0.008, rel=1e-6)


def test_a_solid_from_a_file_is_solved_with_a_face_named_by_its_plane(tmp_path):
    spec = keys(binary(tmp_path / "a.stl", FACETS + np.array([0, 0, 0.1])), "xyz", scale=0.01)
    spec["conditions"] = [
        {"where": "z = 0.001", "equation": "u = x"},
        {"where": "elsewhere", "equation": "u_n = n_x"},
    ]
    assert (
        solve_local(fp.Problem(**spec), **{"network.degree": 3}).result["relative_l2_error"] < 1e-8
    )


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    return path


def open_square(space):
    space.add_lwpolyline([*SQUARE, (0, 0.01)])


def crossed(space):
    for x in (0, 1):
        space.add_circle((x, 0), 1)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (lambda at: keys(drawn(at, open_square)), r"does not close.*\(0, 0\).*\(0, 0.01\)"),
        (lambda at: keys(drawn(at, crossed)), "outlines cross each other, near"),
        (lambda at: keys(drawn(at, lambda space: space.add_text("a"))), "holds no lines"),
        (lambda at: keys(drawn(at, ring), layers=["bor"]), "Did you mean 'bore'"),
        (lambda at: keys(drawn(at, ring), scale="kg"), "is no length"),
        (lambda at: keys(drawn(at, ring), "xyz"), "Put it under 'extrude'"),
        (lambda at: keys(cut_short(drawn(at, ring))), "cut short.*at line"),
        (lambda at: keys(text(at / "a.stl", FACETS[1:]), "xyz"), r"not closed: the edge from \("),
        (
            lambda at: keys(cut_short(text(at / "a.stl", FACETS)), "xyz"),
            "cut short.*after 2 facets",
        ),
        (
            lambda at: keys(cut_short(binary(at / "a.stl", FACETS)), "xyz"),
            "after 2 of its 4 facets",
        ),
        (lambda at: keys(binary(at / "a.stl", FACETS * np.nan), "xyz"), "not finite"),
        (lambda at: keys(cut_short(bar(at / "a.msh", "2.2"))), r"cut short.*end of \$Nodes"),
        (lambda at: keys(at / "a.step"), "STEP.*Export a solid as STL"),
        (lambda at: keys(at / "a.stl"), "no such file"),
        (
            lambda at: keys(drawn(at, slot)) | {"coordinates": {"x": [0, 0.004], "y": [0, 0.002]}},
            r"the part has x in \[-1, 4\].*Correct 'scale'",
        ),
        (
            lambda at: layered(bar(at / "a.msh", "2.2")) | {"materials": {"a": {"where": "stel"}}},
            "materials.a.where: .*no group 'stel'.*Did you mean 'steel'",
        ),
        (
            lambda at: (
                keys(bar(at / "a.msh", "2.2"))
                | {"conditions": [{"where": "colt", "equation": "u = 0"}]}
            ),
            "'colt' is not a place. Did you mean 'cold'",
        ),
    ],
)
def test_a_bad_file_gets_a_message_that_says_where(tmp_path, spec, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Problem(**spec(tmp_path))


def test_limits_and_the_missing_extra(tmp_path, monkeypatch):
    def nested(space):
        space.doc.blocks.new("0").add_circle((0, 0), 1)
        for level in range(20):
            block = space.doc.blocks.new(str(level + 1))
            block.add_blockref(str(level), (0, 0)).grid((3, 3), (1, 1))
        space.add_blockref("20", (0, 0))

    with pytest.raises(fp.InputError, match="the limit is 200,000"):
        fp.Problem(**keys(drawn(tmp_path, nested)))
    monkeypatch.setattr(parts, "MOST_FACETS", 3)
    with pytest.raises(fp.InputError, match="4 facets, and the limit is 3"):
        fp.Problem(**keys(text(tmp_path / "a.stl", FACETS), "xyz"))
    monkeypatch.setitem(reading.MEGABYTES, ".stl", 0)
    with pytest.raises(fp.InputError, match="is over 0 MB"):
        fp.Problem(**keys(tmp_path / "a.stl", "xyz"))
    path = drawn(tmp_path, slot)
    monkeypatch.setitem(sys.modules, "ezdxf", None)
    with pytest.raises(fp.InputError, match=r"pip install 'fipinn_jax\[cad\]'"):
        fp.Problem(**keys(path))


def test_a_group_called_boundary_is_not_taken_for_the_whole_in_silence(tmp_path):
    def named(space):
        space.add_circle((0, 0), 2)
        space.add_circle((0, 0), 1, dxfattribs={"layer": "boundary"})

    spec = keys(drawn(tmp_path, named))
    assert "write 'group boundary'" in statement(**spec).scope.remarks[0]
    problem = statement(**spec | {"conditions": [{"where": "group boundary", "equation": "u = 0"}]})
    points = problem.terms[1].point_set.draw(np.random.default_rng(0), 50).points
    assert not problem.scope.remarks and np.hypot(*points.T) == pytest.approx(1)

"""Shapes without formulas for their integrals, places by name, and pictures of them."""

import math

import jax
import meshio
import numpy as np
import pytest
import yaml
from conftest import solve_local, solve_small, statement, written
from scipy.special import ellipe, gamma

import fipinn_jax as fp
from fipinn_jax.cli import check, predict
from fipinn_jax.geometry.boundaries import dotted
from fipinn_jax.problem.terms.field import ConstantField
from fipinn_jax.report import conditions, plots
from fipinn_jax.runs.outputs import evaluated

DISC = {"ball": {"center": [0, 0], "radius": 1}}
LENS = 2 * math.pi / 3 - math.sqrt(3) / 2
ROD = {"cylinder": {"from": [0, 0, 0], "to": [1, 2, 2], "radius": 0.5}}
SHAPES = {
    "ellipse": ({"ellipse": {"center": [3, 1], "radii": [2, 1]}}, 2 * math.pi, 8 * ellipe(0.75)),
    "union": (
        {"union": [DISC, {"ball": {"center": [1, 0], "radius": 1}}]},
        2 * math.pi - LENS,
        8 * math.pi / 3,
    ),
    "intersection": (
        {"intersection": [DISC, {"box": {"y": [0, "inf"]}}]},
        math.pi / 2,
        math.pi + 2,
    ),
    "boxes that share a side": (
        {"union": [{"box": {"x": [0, 2], "y": [0, 1]}}, {"box": {"x": [1, 3], "y": [0, 1]}}]},
        3,
        8,
    ),
    "inequality": ({"where": "x^4 + y^4 < 1"}, 4 * gamma(1.25) ** 2 / gamma(1.5), None),
    "inequality with kinks": ({"where": "abs(x - 40) + abs(y) < 1"}, 2, 4 * math.sqrt(2)),
    "cylinder": (ROD, 0.75 * math.pi, 3.5 * math.pi),
    "ellipsoid": ({"ellipse": {"center": 0, "radii": [1, 2, 0.5]}}, 4 * math.pi / 3, None),
    "extrusion": (
        {"extrude": {"shape": {"polygon": [[0, 0], [3, 0], [0, 4]]}, "y": [1, 2]}},
        6,
        24,
    ),
    "ball by an inequality": ({"where": "x^2 + y^2 + z^2 < 1"}, 4 * math.pi / 3, 4 * math.pi),
}


def in_region(region, **more):
    names = "xyz" if any(word in str(region) for word in ("cyl", "z^", "0.5]", "extr")) else "xy"
    keys = {"coordinates": list(names), "region": region, "equations": ["-laplacian(u) = 1"]}
    return {
        **keys,
        "unknowns": ["u"],
        "conditions": [{"where": "boundary", "equation": "u = 0"}],
        **more,
    }


def measured(spec, **outputs):
    problem = statement(**spec, outputs=outputs, exact=None)
    field, point = ConstantField.of(problem, 0.0), problem.domain.center[None]
    return [evaluated(problem, field, output, point)[0] for output in problem.outputs.values()]


@pytest.mark.parametrize("name", SHAPES)
def test_volume_and_surface(name):
    region, volume, surface = SHAPES[name]
    spec = in_region(region)
    found = measured(
        spec, a="integral(1)", b="integral(x * n_x, region)", c="integral(1, boundary)"
    )
    is_plane = len(spec["coordinates"]) == 2
    assert found[0] == pytest.approx(volume, rel=1e-4)
    assert found[1:] == pytest.approx([volume, surface or found[2]], rel=1e-7 if is_plane else 1e-4)


def test_bounds_come_from_the_region_and_time_keeps_its_own():
    spec = in_region(SHAPES["ellipse"][0], coordinates=["x", "y", {"t": [0, 2]}], exact=None)
    assert np.array(statement(**spec).domain.window).tolist() == [[1, 0, 0], [5, 2, 2]]


def test_jax_draws_the_points_that_numpy_does(float64):
    where = statement(**in_region(SHAPES["union"][0]), exact=None).terms[1].point_set
    chart = np.random.default_rng(0).uniform(where.prior.lower, where.prior.upper, (200, 3))
    found = jax.jit(where.locate)(chart)
    points, normals, valid = where.locate(chart)
    assert 20 < valid.sum() < 200 and (found.valid == valid).all()
    np.testing.assert_allclose(found.points, points, atol=1e-14)
    centers = np.outer(points[valid, 0] > 0.5, [1, 0])
    np.testing.assert_allclose(normals[valid], points[valid] - centers, atol=1e-12)


TORSION = in_region(SHAPES["ellipse"][0], exact={"u": "0.4 * (1 - (x - 3)^2 / 4 - (y - 1)^2)"})


@pytest.mark.parametrize("solve", [solve_local, solve_small])
def test_both_kinds_of_network_solve_on_an_ellipse(solve):
    solution = solve(fp.Problem(**TORSION, outputs={"total": "integral(u)"}))
    assert solution.status == "converged" and solution.result["relative_l2_error"] < 1e-6
    assert solution.outputs["total"] == pytest.approx(0.4 * math.pi, rel=1e-5)


def test_an_elliptic_material_in_an_even_field():
    """Inside it the field is even too, and stronger or weaker by a factor known since Maxwell."""
    spec = written("""
        coordinates: {x: [-2, 2], y: [-2, 2]}
        unknowns: [u]
        constants: {k: 1}
        definitions:
          b: 1.25 - x^2 - y^2
          s: max((sqrt(b^2 - 1 + x^2 + 4 * y^2) - b) / 2, 0)
          share: 2 / 3 * (1 - sqrt((0.25 + s) / (1 + s)))
        materials:
          core: {region: {ellipse: {center: 0, radii: [1, 0.5]}}, constants: {k: 4}}
        equations: [div(k * grad(u)) = 0]
        conditions: [{where: boundary, equation: u = x * (1 - 1.5 * share)}]
        outputs: {slope: "mean(u_x, core)"}
    """)
    assert solve_local(fp.Problem(**spec)).outputs["slope"] == pytest.approx(0.5, rel=1e-5)


PLATE = """
    coordinates: {x: [0, 2], y: [0, 1]}
    holes: {bore: {ellipse: {center: [1, 0.5], radii: [0.3, 0.2]}}}
    unknowns: [u]
    equations: [laplacian(u) = 0]
    conditions:
      left: u(0, y) = 0
      top: {where: y = 1 and x < 0.5, equation: u = x}
      inner: {where: bore, equation: u = x}
      rest: {where: elsewhere, equation: u_n = n_x}
    exact: {u: x}
    outputs: {length: "integral(1, rest)"}
"""


def test_elsewhere_is_what_no_other_condition_names():
    solution = solve_local(PLATE)
    assert solution.result["relative_l2_error"] < 1e-9
    assert solution.outputs["length"] == pytest.approx(4.5, rel=1e-8)


def test_a_hole_may_be_called_region_or_elsewhere():
    for word in ("region", "elsewhere"):
        spec = written(PLATE.replace("elsewhere", "x = 2").replace("bore", word))
        assert statement(**spec).terms[3].point_set.places[0].outline == word


def test_the_picture_marks_a_boundary_without_a_condition(tmp_path, capsys):
    spec = written(PLATE.replace("elsewhere", "x = 2"))
    problem = statement(**spec)
    points = np.array([[0, 0.3], [0.2, 1], [0.7, 1], [1.3, 0.5], [2, 0.1]])
    expected = ["left", "top", "no condition", "inner", "rest"]
    assert conditions.conditions_at(problem, points).tolist() == expected
    (legend,) = conditions.picture(problem).legends
    assert sorted(text.get_text().strip() for text in legend.texts) == sorted(expected)
    assert len({handle.get_facecolor() for handle in legend.legend_handles}) == 5
    (tmp_path / "plate.yaml").write_text(yaml.safe_dump(spec))
    assert check.main([str(tmp_path / "plate.yaml"), "--picture", str(tmp_path / "p.png")]) == 0
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert check.main([str(tmp_path / "plate.yaml"), "--picture", "p.doc"]) == 2
    assert "--picture" in capsys.readouterr().err


def test_a_solid_is_drawn_and_written_for_paraview(tmp_path):
    spec = in_region(ROD, equations=["laplacian(u) = 0"], exact={"u": "x + 2 * z"})
    spec["conditions"] = [{"where": "region", "equation": "u = x + 2 * z"}]
    solution = solve_local(
        fp.Problem(**spec), output=tmp_path, report=True, **{"network.degree": 3}
    )
    assert solution.result["relative_l2_error"] < 1e-7
    points, normals = dotted(solution._problem.domain, 0.1, np.zeros(3))
    assert ((points - [0.5, 1, 1]) * normals).sum(1).min() > 0.49
    front, _ = plots.Fields.read(tmp_path).of_kind("surface")
    assert np.nanmax(front.arrays["values"]) == pytest.approx(5 + math.sqrt(20) / 6, abs=0.05)
    assert predict.main([str(tmp_path), "-o", str(tmp_path / "rod.vtu")]) == 0
    mesh = meshio.read(tmp_path / "rod.vtu")
    corners = mesh.points[mesh.cells_dict["tetra"]]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(0.75 * math.pi, rel=0.02)
    np.testing.assert_allclose(mesh.point_data["u"], mesh.points @ [1, 0, 2], atol=2e-3)


def test_a_good_conductor_keeps_its_heat_balance():
    """All that a floating core makes must leave it, however weakly it is tied to the outside."""
    solution = solve_local(
        """
        coordinates: {x: [-2, 2], y: [-2, 2]}
        unknowns: [T]
        constants: {k: 1, q: 0}
        materials:
          core:
            region: {polygon: [[-1, -0.7], [1, -0.9], [0.8, 0.8], [-0.9, 1]]}
            constants: {k: 3000, q: 1}
        equations: [div(k * grad(T)) + q = 0]
        conditions: [{where: boundary, equation: -T_n = 0.05 * T}]
        outputs: {lost: "integral(0.05 * T, boundary)", made: integral(q)}
        """,
        tolerance=1e-2,
    )
    assert solution.outputs["lost"] == pytest.approx(solution.outputs["made"], rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"region": None}, "coordinates.x: it has no bounds"),
        ({"region": {"where": "y > x^2"}}, "it has no bounds"),
        ({"region": {"where": "x^2 + y^2 < -1"}}, "region.where: no point"),
        ({"region": {"where": "x + y"}}, "region.where: give inequalities"),
        ({"region": ROD}, "region.cylinder: does not suit 2"),
        ({"region": {"union": DISC}}, "region.union: give a list"),
        ({"region": {"ellipse": {"center": 0, "radii": [1, 0]}}}, "radii: 0.0 is out of range"),
        ({"region": {"intersection": [DISC, {"box": {"x": [2, 3]}}]}}, "no point in common"),
        ({"coordinates": ["x", "x"]}, "declared twice"),
    ],
)
def test_bad_shapes(changes, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Problem(**{**TORSION, **changes})

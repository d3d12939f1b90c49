"""Units: as people type them, checked, in tables, and shown."""

import subprocess
import sys

import numpy as np
import pytest
from conftest import solve_local, written

import fipinn_jax as fp
from fipinn_jax.cli import predict
from fipinn_jax.errors import InputError
from fipinn_jax.language.expressions import parse_number
from fipinn_jax.language.scope import Scope
from fipinn_jax.problem.reading import read_problem
from fipinn_jax.report.plots import Fields

SLAB = written("""
    coordinates: {x: [0 mm, 40 mm]}
    unknowns: [T]
    constants: {k: 0.8 W/(m*K), heating: 50 kW/m^3}
    equations: {slab: -k*T_xx = heating}
    conditions: {faces: {where: boundary, equation: T = 20 degC}}
    outputs: {hottest: maximum(T)}
    units: {x: mm, T: degC, hottest: degC}
""")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("20 \u00b0C", 293.15), ("20 degC", 293.15), ("-40 degF", 233.15), ("3 \u00b5m", 3e-6)],
        *[("2 cm2", 2e-4), ("2 cm\u00b2", 2e-4), ("2 kW/m/K", 2e3), ("2 kW m-1 K-1", 2e3)],
        *[("2 g\u00b7m\u207b\u00b3", 2e-3), ("36 1/h", 0.01), ("5%", 0.05), ("2 in", 0.0508)],
        *[("3 min", 180), ("3 min(1, 2)", 3), ("min(3 min, 1 h)", 180), ("7 % 4", 3)],
        *[("4 J/(g*degC)", 4e3), ("6 [1/h]", 6 / 3600), ("sum(2/m, m, 1, 2)", 3)],
        *[("5 kN", 5e3), ("5 ppb", 5e-9), ("2 W/m-K", 2), ("2 kW/m2K", 2e3), ("3 kNm", 3e3)],
        *[("2 hrs", 7200), ("50 deg C", 323.15), ("4 kJ/kg-K", 4e3), ("2 mPas", 2e-3)],
    ],
)
def test_spellings(text, value):
    assert parse_number("key", text, Scope()) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("text", ["2 W/m K", "2 W/mK", "1/2 in", "20 C"])
def test_two_readings_are_refused(text):
    with pytest.raises(InputError, match="two ways"):
        parse_number("key", text, Scope())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": {"slab": "-T_xx = heating"}}, "equations.slab: .* is in .* but .* is in"),
        ({"coordinates": {"x": ["1 mm", 40]}}, "coordinates.x: .*no unit"),
        ({"units": {"T": "mm"}}, "units.T"),
        ({"observations": {"x [s]": [1], "T": [300]}}, "'x' is in s"),
    ],
)
def test_mismatches_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        read_problem(SLAB | changes)


@pytest.mark.parametrize(
    "header", ["x [mm],T [degC]", "x (mm),T (\u00b0C)", "x,T\nmm,degC", "x,T\n[mm],[degC]"]
)
def test_columns_are_converted(header, tmp_path):
    (tmp_path / "a.csv").write_text(f"{header}\n10,25\n30,26\n", "utf-8")
    changes = {"reference": "a.csv", "tables": {"f": "a.csv"}}
    problem = read_problem(SLAB | changes, tmp_path)
    expected = [[0.01, 0.03], [298.15, 299.15]]
    np.testing.assert_allclose(np.hstack(problem.reference.table).T, expected)
    np.testing.assert_allclose(problem.scope.tables["f"].rows, expected)


def test_results_are_shown_as_asked_and_returned_in_si(tmp_path, capsys):
    solution = solve_local(fp.Problem(**SLAB), output=tmp_path)
    assert solution.outputs["hottest"] == pytest.approx(305.65)
    assert "hottest = 32.5 degC" in solution.verdict and "at x = 20 mm" in solution.verdict
    fields = Fields.read(tmp_path)
    assert (fields.ticks.max(), fields.arrays["values"].max()) == pytest.approx((40, 32.5))
    capsys.readouterr()
    assert predict.main([str(tmp_path), "--grid", "x=2 cm"]) == 0
    header, row = capsys.readouterr().out.splitlines()
    assert header == "x [mm],T [degC]"
    assert [*map(float, row.split(","))] == pytest.approx([20, 32.5])


def test_a_problem_without_units_does_not_import_pint():
    code = "from fipinn_jax.problem.reading import *; read_file('burgers'); import sys\n"
    subprocess.run([sys.executable, "-c", code + "assert 'pint' not in sys.modules"], check=True)


def remarks(**changes):
    return " ".join(read_problem(SLAB | changes).scope.remarks)


@pytest.mark.parametrize(
    ("wall", "is_slip"),
    [
        ("20 degC + 10 degC*sin(x/(1 m))", True),
        ("68 degF + 5 degC", True),
        ("20 degC + 10 K*sin(x/(1 m))", False),
        ("20 degC + (80 degC - 20 degC)*x/(40 mm)", False),
        ("(20 degC + 80 degC)/2", False),
        ("20 degC*(1 - x/(40 mm)) + 80 degC*x/(40 mm)", False),
    ],
)
def test_a_sum_of_temperatures_is_remarked(wall, is_slip):
    said = remarks(conditions={"faces": {"where": "boundary", "equation": f"T = {wall}"}})
    assert ("adds temperatures" in said) == is_slip


@pytest.mark.filterwarnings("ignore:units.rise")
def test_a_difference_of_temperatures_is_shown_without_the_zero():
    changes = {"outputs": {"rise": "maximum(T) - T(0)"}, "units": {"rise": "degC"}}
    assert "rise = 12.5 " in solve_local(fp.Problem(**SLAB | changes)).verdict


@pytest.mark.parametrize(
    ("constants", "words"),
    [({"v": "5 ms-1"}, "milliseconds"), ({"n": "60 rpm", "f": "1 Hz"}, "rad/s")],
)
def test_a_unit_that_may_be_meant_otherwise_is_remarked(constants, words):
    assert words in remarks(constants=SLAB["constants"] | constants)


@pytest.mark.parametrize(
    "header",
    [
        *["x / mm,f / \u00b0C", "x mm,f \u00b0C", "x in mm,f in \u00b0C", "x_mm,f_degC"],
        *["X [mm],F [DEGC]", "x [mm],f [degC]\nmm,-"],
    ],
)
def test_a_table_states_its_units_in_many_ways(header, tmp_path):
    (tmp_path / "a.csv").write_text(f"{header}\n10,25\n30,26\n", "utf-8")
    problem = read_problem(SLAB | {"tables": {"f": "a.csv"}}, tmp_path)
    np.testing.assert_allclose(problem.scope.tables["f"].rows, [[0.01, 0.03], [298.15, 299.15]])


def test_units_come_back_as_typed_or_as_usual():
    changes = {
        "parameters": {"film": "10 W/(m^2*K)"},
        "conditions": {"faces": {"where": "boundary", "equation": "-k*T_n = film*(T - 300 K)"}},
        "outputs": {"field": "2 mT"},
        "units": {},
    }
    units = read_problem(SLAB | changes).units
    assert (units["film"].text, units["field"].text) == ("W/(m^2*K)", "T")

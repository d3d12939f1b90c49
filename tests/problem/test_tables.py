import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject

from fipinn_jax import InputError
from fipinn_jax.problem.tables import binary as binary_tables
from fipinn_jax.problem.tables.columns import read_table
from fipinn_jax.problem.tables.curves import read_curve

pytestmark = pytest.mark.quick
CLEAN = "x,t,u\n-0.5,0.001,1250.5\n0.25,1,-2\n"
EXPECTED = {"x": [-0.5, 0.25], "t": [0.001, 1], "u": [1250.5, -2]}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, required=("x", "t"), values=("u",)):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return {
        name: column.tolist() for name, column in read_table("key", path, required, values).items()
    }


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("u\n", "u [\u00b0C]\n").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("1250,5", "1.250,5"),
        SEMICOLONS.replace(";", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , ").upper(),
        "Run of x and t and u\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
        "# " + CLEAN,
        CLEAN.replace("u\n", "u\nm,s,K\n").replace("5", "\uff15"),
        CLEAN.replace("0.001", "1e-3").replace("-", "\u2212"),
        CLEAN.replace("0.001", "1.0D-03").replace("1250.5", '"1,250.5"'),
        CLEAN.partition("\n")[2],
        'note,u,t,x\n"a, b",1250.5,0.001,-0.5\n,-2,1,0.25\n',
    ],
)
def test_variants_read_the_same(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


def test_case_tells_time_from_temperature(tmp_path):
    assert read(tmp_path, "T,t\n300,1\n", ["t"], ["T"]) == {"t": [1], "T": [300]}


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "x\n0,5\n1,25\n", ["x"], []) == {"x": [0.5, 1.25]}


def test_a_gap_in_the_values_is_nan(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "x,t,u\n0,0,\n1,1,2\n")["u"], [np.nan, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;t;u\n1,250;2;3\n", "line 2: '1,250' may be a decimal"),
        ("x;t;u\n0,5;0.5;3\n", "one decimal mark"),
        ("x,t,u\n0,5,0,25,1,5\n", "line 2: 6 cells"),
        ("x,t,u\n1,,3\n", "line 2: '' under 't'"),
        ("x,t,u\n1,inf,3\n", "line 2: 'inf' under 't'"),
        ("x,t,u\n1,2,3\n#VALUE!,2,3\n", "line 3: '#VALUE!' under 'x'"),
        ("x,t,u\n1,2,\n", "no cell holds a value of u"),
        ("x,y,u\n1,2,3\n", "names x, t"),
        ("x,t,x,u\n1,2,3,4\n", "2 columns could be 'x'"),
        ("x,t,u\n", "no rows"),
        ("", "it is empty"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_ambiguity_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"^key: .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "content",
    [
        "# t against x\n# x t u\n" + CLEAN.partition("\n")[2],
        "#\tx\tt\tu\n-0.5\t0.001\t1250.5\n0.25\t1\t-2\n",
        "% Model: a.mph\n% x   t   u (K) @ k=2\n-0.5   0.001   1250.5\n0.25   1   -2\n",
        '"x" "t" "u"\n"1" -0.5 0.001 1250.5\n"2" 0.25 1 -2\n',
        ",x,t,u\n0,-0.5,0.001,1250.5\n1,0.25,1,-2\n",
        "x,time,T,u\n-0.5,0.001,9,1250.5\n0.25,1,9,-2\n",
        "probe,x,t,u\n#1,-0.5,0.001,1250.5\n# a note\n#2,0.25,1,-2\n",
    ],
)
def test_exports_of_other_tools(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


def save_sheet(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in [["A title"], [], ["u [K]", "x", "t"], [1250.5, -0.5, 0.001], [-2, 0.25, 1]]:
        sheet.append(row)
    book.save(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", lambda path: np.savez(path, **EXPECTED)),
        ("a.npy", lambda path: np.save(path, np.transpose([*EXPECTED.values()]))),
        (
            "a.npy",
            lambda path: np.save(path, np.rec.fromarrays([*EXPECTED.values()], names="x,t,u")),
        ),
        ("a.mat", lambda path: scipy.io.savemat(path, EXPECTED)),
        ("a.mat", lambda path: scipy.io.savemat(path, {"data": EXPECTED})),
        ("a.xlsx", save_sheet),
    ],
)
def test_binary_formats(tmp_path, name, save):
    save(tmp_path / name)
    table = read_table("key", tmp_path / name, ["x", "t"], ["u"])
    assert {name: column.tolist() for name, column in table.items()} == EXPECTED


def test_a_grid_given_by_its_ticks(tmp_path):
    x, t = np.arange(3.0), np.arange(2.0)
    scipy.io.savemat(tmp_path / "a.mat", {"x": x, "t": t, "u": np.add.outer(10 * t, x)})
    table = read_table("key", tmp_path / "a.mat", ["x", "t"], ["u"])
    assert len(table["u"]) == 6 and (table["u"] == table["x"] + 10 * table["t"]).all()


def test_pickles_are_never_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"x": 1}]))
    with pytest.raises(InputError, match="not objects"):
        read_table("key", tmp_path / "a.npy", ["x"])


@pytest.mark.parametrize(
    ("content", "word"), [("0,1,2\n0.5,1,2\n", "pandas"), ("x,T,u\n1,2,3\n", "'T' is read as 't'")]
)
def test_doubtful_readings_are_remarked_on(tmp_path, content, word):
    (tmp_path / "a.csv").write_text(content)
    read_table("key", tmp_path / "a.csv", ["x", "t"], ["u"], remarks := [])
    assert len(remarks) == 1 and word in remarks[0]


@pytest.mark.parametrize(
    "content",
    [
        "T [K],k\n400,2\n300,1\n",
        "k;T\n1;300\n2;400\n",
        "300 1\n400 2\n",
        "a,b\nK,W\n300,1\n400,2\n",
    ],
)
def test_curves(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert read_curve("key", tmp_path / "a.csv", "k").tolist() == [[300, 400], [1, 2]]


ROWS = [["t", "q"], [0, 20], [1, 25], [3, 40]]


def workbook(*sheets, hidden=()):
    def save(path):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for number, rows in enumerate(sheets):
            sheet = book.create_sheet(f"sheet {number}")
            sheet.sheet_state = "hidden" if number in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(path)

    return "a.xlsx", save


def text(content):
    return "a.csv", lambda path: path.write_text(content)


def matlab(**arrays):
    return "a.mat", lambda path: scipy.io.savemat(path, arrays, do_compression=True)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        text("No,t,q\n1,0,20\n2,1,25\n3,3,40\n"),
        text("No.;hours;flow\n1;0;20\n2;1;25\n3;3;40\n"),
        text("p,q,t\n7,20,0\n8,25,1\n9,40,3\n"),
        text("flow,t\n20,0\n25,1\n40,3\n"),
        text(",t,q\n0,0,20\n1,1,25\n2,3,40\n"),
        text("Flow report\n\nt,q\n0,20\n1,25\n3,40\n"),
        text("Flow, in May\nt,flow\n0,20\n1,25\n3,40\n"),
        text("# Logger 7\nSite: north\nt,q\n0,20\n1,25\n3,40\n"),
        workbook([[None, *row] for row in ROWS]),
        workbook([[None, *row] for row in ROWS[1:]]),
        workbook([["Measured in May"]], ROWS),
        workbook(ROWS, [["t", "q"], [0, 1], [1, 2]], hidden=[1]),
        matlab(flow=[20, 25, 40.0], t=[0, 1, 3.0], gain=2.0, K=scipy.sparse.eye(10000)),
    ],
)
def test_a_curve_finds_its_columns(tmp_path, name, save):
    save(tmp_path / name)
    rows = read_curve("key", tmp_path / name, "q", ["t"], remarks := [])
    assert rows.tolist() == [[0, 1, 3], [20, 25, 40]] and not remarks


@pytest.mark.parametrize(
    "source", [{0: 20, 3: 40}, {"0": 20, "3": 40}, [[0, 20], [3, 40]], {"t": [0, 3], "T": [20, 40]}]
)
def test_a_typed_curve(source):
    assert read_curve("key", source, "T", ["t"]).tolist() == [[0, 3], [20, 40]]


def test_a_guessed_argument_is_remarked_on(tmp_path):
    (tmp_path / "a.csv").write_text("a,b,q\n0,5,20\n1,6,25\n")
    assert read_curve("key", tmp_path / "a.csv", "q", ["t"], remarks := [])[0].tolist() == [0, 1]
    assert "as a function of 'a'" in remarks[0]


def wide_sheet(path):
    book = openpyxl.Workbook()
    for row in range(1, 1200):
        book.active.cell(row, 16384, 1)
    book.save(path)


DAYS = np.array(["2024-01-01", "2024-01-02"], "datetime64[ns]")
MANY_CELLS = np.empty(60, object)
MANY_CELLS[:] = [np.zeros(1)] * 60


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        (*workbook([["t", "q"], [0, 20], [1, "=B2+5"]]), "line 3: a formula was never calculated"),
        (*workbook([["t", "q"], [0, "2O"]], ROWS, hidden=[1]), "sheet 'sheet 0', line 2: '2O'"),
        (*workbook([["t", "q"], [0, "2O"]], ROWS), "'2O'"),
        ("a.npz", lambda path: np.savez(path, t=DAYS, q=[1, 2]), "'t' holds dates"),
        ("a.npz", lambda path: np.savez_compressed(path, t=np.zeros(6 * 10**7, "i1")), "too many"),
        (*matlab(data={"t": MANY_CELLS}), "too many numbers or arrays"),
        (*matlab(t=MatlabObject(np.zeros(1, [("a", object)]), "table")), "not objects"),
        ("a.xlsx", wide_sheet, "too many cells"),
        (*text("t,q\n" + "0.5,1\n" * 50_000 + "0.5,l\n"), "line 50002: 'l' under 'q'"),
        (*text("t;q\n" + "0,5;1\n" * 50_000 + "0.5;1\n"), "line 50002: '0.5' under 't'"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, name, save, message, monkeypatch):
    monkeypatch.setattr(binary_tables, "_MOST_PARTS", 50)
    save(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read_table("key", tmp_path / name, ["t"], ["q"])


def test_complex_columns_as_exported(tmp_path):
    (tmp_path / "a.csv").write_text("x (m),re(u),im(u) [V]\n0,1,2\n")
    np.savez(tmp_path / "a.npz", x=[0], u=[1 + 2j])
    for name in ("a.csv", "a.npz"):
        table = read_table("key", tmp_path / name, ["x"], ["re(u)", "im(u)"])
        assert [column.item() for column in table.values()] == [0, 1, 2]


def test_a_row_of_units_may_repeat_the_name_of_a_column(tmp_path):
    (tmp_path / "a.csv").write_text("t,V,supply\ns,V,V\n0,1,5\n1,2,5\n")
    table = read_table("key", tmp_path / "a.csv", ["t"], ["V"])
    assert table["V"].tolist() == [1, 2] and table.units == {"t": "s", "V": "V"}

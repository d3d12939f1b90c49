import numpy as np
import pytest

from fipinn_jax import InputError
from fipinn_jax.problem.tables import read_table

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

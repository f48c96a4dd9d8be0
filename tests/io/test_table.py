"""Tables as people save them."""

import gzip

import numpy as np
import pytest

from sklearn_gradspline.exceptions import TooLargeError
from sklearn_gradspline.io import _text, read_table

CLEAN = """x,µ,dS/dx,dS/dµ,err_x,err_µ
0.5,1.25,-3.5,4.0,0.1,0.2
1.5,2.0,1e-3,7.5,0.3,0.4
2.5,0.0,6.0,8.0,0.5,0.5
"""
HEADER, BODY = CLEAN.split("\n", 1)
NUMBERS = np.loadtxt(BODY.splitlines(), delimiter=",")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
XVG = "".join(f'@ s{k} legend "{name}"\n' for k, name in enumerate(HEADER.split(",")[1:]))


def read(tmp_path, content, **columns):
    path = tmp_path / "table.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, **columns)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        GERMAN.replace(";", "\t").encode("utf-16"),
        GERMAN.replace(";", "   ").encode("utf-16-le"),
        GERMAN.encode("cp1252"),
        "sep=;\n" + GERMAN,
        '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
        CLEAN.replace("\n", "\r").encode("utf-8-sig"),
        CLEAN.replace("\n", ",,\n,,,,\n\n").upper().replace("Μ", "µ"),
        CLEAN.replace(",", " , ").replace("-3", "−3").replace("e−3", "D-3"),
        "Run 7, 300 K,,,,\n# a remark\n" + CLEAN,
        f"{HEADER}\n[m],[J],[N],[1],[N],[1]\n{BODY}",
        "# " + CLEAN.replace(",", " "),
        f'@ xaxis label "x"\n{XVG}@TYPE xy\n{BODY.replace(",", "  ")}&\n',
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
@pytest.mark.parametrize("columns", [{}, {"x": "x,µ", "grad": ["dS/dx", "ds/dµ"], "err": [4, 5]}])
def test_how_it_was_saved_changes_nothing(tmp_path, content, columns):
    data = read(tmp_path, content, **columns)
    np.testing.assert_allclose(np.c_[data.X, data.grads, data.sample_cov**0.5], NUMBERS)


def test_columns_are_paired_by_name_not_by_place(tmp_path):
    data = read(tmp_path, CLEAN.replace(HEADER, "b,a,da,db,ea,eb"))
    assert data.columns == {"x": ["b", "a"], "grad": ["db", "da"], "err": ["eb", "ea"]}


def test_an_empty_gradient_was_not_measured(tmp_path):
    data = read(tmp_path, CLEAN.replace("-3.5", "").replace("0.1", "n/a"))
    assert np.isnan(data.grads[0, 0])
    assert np.isinf(data.sample_cov[0, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: there are no rows"),
        (b"PK\x03\x04....", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged or cut off"),
        (CLEAN.replace("1.25", "1.25 m"), "line 2: column 'µ' holds '1.25 m'"),
        (CLEAN.replace("7.5", "7_5"), "line 3: .* not a number"),
        (CLEAN.replace("1.5,", ","), "line 3: a coordinate is empty"),
        (CLEAN.replace("0.3", ""), "line 3: a gradient has no error"),
        (CLEAN.replace("0.3", "-0.3"), "line 3: an error is negative"),
        (CLEAN[:-9], "line 4: 4 cells"),
        (GERMAN.replace("7,5", "7.5"), "line 3: .* other decimal mark"),
        ("x;g\n1;1,234\n2;2,500\n", "line 2: .* decimals or thousands"),
        (BODY, "6 unnamed ones"),
        ("x,y,dS/dx,dS/dy,err_x\n1,2,3,4,5\n2,3,4,5,6\n", "do not say which"),
        ("x,force\n1,2\n2,3\n", "A force is minus"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_one_error_for_all_components(tmp_path):
    data = read(tmp_path, "x,y,dS/dx,dS/dy,error\n1,2,3,4,5\n2,3,4,5,6\n")
    assert data.sample_cov.tolist() == [[25, 25], [36, 36]]


def test_a_column_that_is_not_there(tmp_path):
    with pytest.raises(ValueError, match="'z' in x is not a column. The columns are"):
        read(tmp_path, CLEAN, x="z", grad="dS/dx")


def test_a_file_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(_text, "MOST_BYTES", 1000)
    with pytest.raises(TooLargeError, match="Thin it"):
        read(tmp_path, gzip.compress(CLEAN.encode() * 100))

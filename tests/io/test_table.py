"""Tables as people save them."""

import bz2
import gzip
import re
from io import BytesIO
from zipfile import ZipFile

import numpy as np
import openpyxl
import pytest

from sklearn_gradspline.exceptions import InputWarning, PoorFitWarning, TooLargeError
from sklearn_gradspline.io import _text, read_table
from sklearn_gradspline.io._units import surface_unit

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
        bz2.compress(CLEAN.encode(), 1),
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


X = np.linspace(1, 4, 7)


def table(header, *columns, mark=","):
    return (
        header
        + "\n"
        + "".join(mark.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    )


def test_a_row_of_units_is_no_header(tmp_path):
    data = read(tmp_path, table("dF/dx,x,note\nkJ/mol/nm,nm,-", 5 * X, X, X))
    np.testing.assert_array_equal(np.c_[data.X, data.grads], np.c_[X, 5 * X])
    assert (data.units, data.unused) == ({"x": "nm", "dF/dx": "kJ/mol/nm"}, ["note"])


@pytest.mark.parametrize(
    "header",
    [
        "x,Fx",
        "x,-dF/dx",
        "x,force\nnm,kJ/mol/nm",
        "# mean force of run 7",
        "r,PMF",
        "r,G",
        "m,dlogZ/dlogm",
        "time,d",
    ],
)
def test_what_is_no_gradient_is_refused_until_it_is_named(tmp_path, header):
    with pytest.raises(ValueError, match="--force"):
        read(tmp_path, table(header, X, -X))
    np.testing.assert_array_equal(read(tmp_path, table(header, X, -X), x=0, force=1).grads[:, 0], X)


def test_a_column_that_only_its_place_speaks_for(tmp_path):
    with pytest.warns(PoorFitWarning, match="by its place alone"):
        assert read(tmp_path, table("beta,plaq,err", X, X / 8, X)).names == ["beta"]
    with pytest.raises(ValueError, match="do not say"):
        read(tmp_path, table("beta,plaq,dplaq", X, X / 8, X))


@pytest.mark.parametrize(("name", "errors"), [("rel_err", 0.2 * X), ("err (%)", 0.002 * X)])
def test_relative_errors(tmp_path, name, errors):
    data = read(tmp_path, table(f"x,dF/dx,{name}", X, -2 * X, 0 * X + 0.1))
    np.testing.assert_allclose(data.sample_cov[:, 0], errors**2)


@pytest.mark.parametrize(
    ("header", "factor"),
    [("a (deg),dF/da (kJ/mol/rad),err", np.pi / 180), ("r [nm],dF/dr [kcal mol-1 Å-1],err", 10)],
)
def test_units_that_clash_are_converted(tmp_path, header, factor):
    with pytest.warns(InputWarning, match="multiplied by"):
        data = read(tmp_path, table(header, X, X, X))
    np.testing.assert_allclose(np.c_[data.grads, data.sample_cov**0.5], np.c_[X, X] * factor)


@pytest.mark.parametrize(
    "cell", ["0.5936(12)", "0.5936 ± 0.0012", "0.5936+/-0.0012", "5.936(12)e-1", "(5.936±0.012)e-1"]
)
@pytest.mark.parametrize("mark", [",", " "])
def test_errors_inside_the_cells(tmp_path, cell, mark):
    data = read(tmp_path, table(f"x{mark}dF/dx", X, [cell] * 7, mark=mark))
    np.testing.assert_allclose(np.c_[data.grads, data.sample_cov], [[0.5936, 0.0012**2]] * 7)


def test_a_first_row_of_0_and_1(tmp_path):
    assert len(read(tmp_path, table("x,dF/dx\n0,1", X, X)).X) == 8
    assert len(read(tmp_path, table("0,1", X - 0.5, X)).X) == 8
    assert len(read(tmp_path, table("0,1", X - 3, X)).X) == 7
    with pytest.raises(ValueError, match="names or data"):
        read(tmp_path, table("0,1", X, X))


def test_plumeds_header_gives_the_period(tmp_path):
    head = "#! FIELDS a file.free der_a\n#! SET min_a 0\n#! SET max_a 2*pi\n#! SET periodic_a true"
    data = read(tmp_path, table(head, X, X, 3 * X, mark=" "))
    assert (data.grads[0, 0], data.params["bounds"]) == (3, [(0, 2 * np.pi)])


def test_a_second_set_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 9: '&' starts"):
        read(tmp_path, table("x dF/dx", X, X, mark=" ") + table("&", X, X, mark=" "))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Run 7"], HEADER.split(","), *NUMBERS.tolist()]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    data = read_table(tmp_path / "a.xlsx")
    np.testing.assert_allclose(np.c_[data.X, data.grads, data.sample_cov**0.5], NUMBERS)
    book.create_sheet("more").append([1, "=A1"])
    book.save(tmp_path / "a.xlsx")
    for sheet, message in ((None, "Name one with sheet"), ("more", "formula has no value")):
        with pytest.raises(ValueError, match=message):
            read_table(tmp_path / "a.xlsx", sheet=sheet)


@pytest.mark.parametrize(
    ("start", "kind"),
    [(b"\x89HDF\r\n", "HDF5"), (b"\x93NUMPY", "NumPy"), (b"\1\0\0\2" * 9, "unknown kind")],
)
def test_a_binary_file_is_named(tmp_path, start, kind):
    with pytest.raises(ValueError, match=kind):
        read(tmp_path, start + b"abc" * 99)


def assert_is_the_line(data, errors=0.1):
    np.testing.assert_allclose(np.c_[data.X, data.grads], np.c_[X, 2 * X])
    np.testing.assert_allclose(data.sample_cov[:, 0] ** 0.5, errors + 0 * X, rtol=1e-3)


@pytest.mark.parametrize("name", ['"{}"', "{}", "run{}"])
def test_the_row_names_of_r(tmp_path, name):
    header = '"x" "dFdx" "err"' if '"' in name else "x dFdx err"
    rows = table(header, map(name.format, range(1, 8)), X, 2 * X, [0.1] * 7, mark=" ")
    assert_is_the_line(read(tmp_path, rows))
    with pytest.raises(ValueError, match="3 names stand above 4 columns"):
        read(tmp_path, table(header, X + 0.1, X, 2 * X, X, mark=" "))


@pytest.mark.parametrize("last", ["Total,1,2,3", ",Mean:,2,3", ",17.5,35,0.7", ",2.5,5,"])
def test_a_summary_row_is_no_point(tmp_path, last):
    with pytest.warns(InputWarning, match="summar"):
        data = read(tmp_path, table("run,x,dF/dx,err", "abcdefg", X, 2 * X, [0.1] * 7) + last)
    assert_is_the_line(data)


def test_more_text_than_numbers(tmp_path):
    words = [["mean"] * 7, "abcdefg", ["looks fine"] * 7, ["done"] * 7]
    rows = table("Run 7\nkind,host,note,status,x,dF/dx,err", *words, X, 2 * X, [0.1] * 7)
    assert_is_the_line(read(tmp_path, rows))


@pytest.mark.parametrize(
    ("name", "factor"), [("ci95", 1.96), ("err (90%)", 1.645), ("2sigma", 2), ("unc (k=2)", 2)]
)
def test_an_interval_is_converted(tmp_path, name, factor):
    with pytest.warns(InputWarning, match="divided by"):
        data = read(tmp_path, table(f"x,dF/dx,{name}", X, 2 * X, [0.1 * factor] * 7))
    assert_is_the_line(data)


def test_names_of_errors_that_are_plain_or_unclear(tmp_path):
    for header in ("beta,dlogZ/dbeta,1sigma", "x,dF/dx (%),err (%)", "x95,dF/dx95,err_x95"):
        assert_is_the_line(read(tmp_path, table(header, X, 2 * X, [0.1] * 7)))
    with pytest.raises(ValueError, match="unknown level"):
        read(tmp_path, table("x,dF/dx,CI", X, X, X))


def workbook(slopes, errors, header="err", change=("", "")):
    """Return a workbook's sheet, and a function that gives its bytes with one change of its XML."""
    sheet = openpyxl.Workbook().active
    for row in [["x", "dF/dx", header], *zip(X, slopes, errors, strict=True)]:
        sheet.append(row)

    def save():
        plain, changed = BytesIO(), BytesIO()
        sheet.parent.save(plain)
        with ZipFile(plain) as source, ZipFile(changed, "w") as target:
            for name in source.namelist():
                target.writestr(name, re.sub(*change, source.read(name).decode()))
        return changed.getvalue()

    return sheet, save


def test_formats_of_a_workbook(tmp_path):
    sheet, save = workbook(2 * X, [0.05] * 7, "err (%)")
    for cell in sheet["C"]:
        cell.number_format = "0%"
    sheet["XFD200000"].number_format = "0.00"
    assert_is_the_line(read(tmp_path, save()), 0.1 * X)


def test_formulas_of_a_workbook(tmp_path):
    no_value = r"<v\s*/>|<v></v>"
    _, save = workbook(["=2*A2"] * 7, [0.1] * 7, change=(no_value, "<v>0</v>"))
    with pytest.raises(ValueError, match="line 2: a formula has no value"):
        read(tmp_path, save())
    sheet, save = workbook(2 * X, [0.1] * 7, change=('<c r="B9"', '<c r="B9" t="str"'))
    sheet["B9"], sheet["D1"], sheet["D2"] = '=""', "note", "=A2"
    assert_is_the_line(read(tmp_path, save()))


def test_a_damaged_first_row_beside_text_is_no_header(tmp_path):
    rows = table("run,x,dF/dx,err,note", "abcdefg", ["about 1", *X[1:]], X, X, "abcdefg")
    with pytest.raises(ValueError, match="line 2: column 'x' holds 'about 1'"):
        read(tmp_path, rows)


@pytest.mark.parametrize(
    ("gradient", "coordinate", "expected"),
    [("pN", "nm", "pN·nm"), ("kT", "-", "kT"), ("-", "-", "")],
)
def test_a_pure_number_adds_nothing_to_the_unit_of_the_surface(gradient, coordinate, expected):
    assert surface_unit(gradient, coordinate) == expected

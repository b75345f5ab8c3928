import gzip
import subprocess
import sys
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from regsolve._errors import RegsolveWarning
from regsolve.io import _text
from regsolve.io._open import ReadOptions, open_table
from regsolve.io._tables import Selection

pytestmark = pytest.mark.filterwarnings("error::regsolve._errors.RegsolveWarning")

M = [[1.5, -2.0, 0.003], [4.0, 5.25, 6000.0]]
CLEAN = "1.5,-2,0.003\n4,5.25,6000\n"


def read_numeric(path, **options):
    table = open_table(path, ReadOptions(**options))
    return table.matrix(table.numeric_columns())


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "   ", " , ", ",\t")),
        *(CLEAN.replace(",", mark).replace(".", ",") for mark in ("\t", ";", " ")),
        gzip.compress(CLEAN.encode(), mtime=0),
        "sep=;\n1,5;-2;0,003\n4;5,25;6.000,0",
        " 1.5D0 −2 3.0d-3\n+4.  5.25 6E3",
        "1.5\t\t-2\t0.003\n4\t5.25\t6000",
        '"1.5" ,"-2","0.003"\n"4", "5.25","6,000.0"',
        '"1,5",-2,"0,003"\n4,"5,25",6000',
        '# a "comment\n1.5,-2,0.003\n% another\n4,5.25,6000',
    ],
)
def test_every_spelling_gives_the_same_matrix(save, content):
    values = read_numeric(save(content))
    assert type(values) is np.ndarray
    assert_array_equal(values, M)


@pytest.mark.parametrize(
    ("content", "columns", "index"),
    [
        ("i,j,k\n" + CLEAN, ["i", "j", "k"], [0, 1]),
        ("# a,b,c\n" + CLEAN, ["a", "b", "c"], [0, 1]),
        ("r,1.5,-2,0.003\ns,4,5.25,6000", [0, 1, 2], ["r", "s"]),
        ("r 1\t1.5\t-2\t0.003\nr 2\t4\t5.25\t6000", [0, 1, 2], ["r 1", "r 2"]),
        ("r 1,5 -2 0,003\ns 4,0 5,25 6000", [0, 1, 2], ["r", "s"]),
        (",0,1,2\n0,1.5,-2,0.003\n1,4,5.25,6000", [0, 1, 2], [0, 1]),
        ("id,a,b,c\nNew York,1.5,-2,0.003\na;b,4,5.25,6000", ["a", "b", "c"], ["New York", "a;b"]),
        ('"a" "b b" "c"\n"1" 1.5 -2 0.003\n"2" 4 5.25 6000', ["a", "b b", "c"], [1, 2]),
    ],
)
def test_labels(save, content, columns, index):
    frame = read_numeric(save(content))
    assert (list(frame.columns), list(frame.index)) == (columns, index)
    assert_array_equal(frame, M)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Run 3\n\n" + CLEAN, "row 1: skipped 'Run 3'"),
        (CLEAN.replace("\n", ",\n"), "wholly empty column"),
        ("Results,,\na,b,c\n" + CLEAN, "row 1: skipped"),
        ("r,1.5,-2,0.003\nTotal,4,5.25,6000", "'Total' was read as data"),
        ("Table 1\n" + CLEAN.replace(",", " "), "row 1: skipped"),
        (("a,µ,é\n" + CLEAN).encode("latin-1"), "Latin-1"),
        ("r,1.5,-2,0.003\n#old,1,1,1\ns,4,5.25,6000", "row 2: skipped .* as a comment"),
    ],
)
def test_guesses_are_announced(save, content, message):
    with pytest.warns(RegsolveWarning, match=message):
        assert_array_equal(read_numeric(save(content)), M)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1.5,2\n\n3,\n", r"row 4, column 2 \('b'\): the cell is empty"),
        ("1.5,2\n3,oops\n", "row 2, column 2: 'oops'"),
        ("1.5,2\n3,1e999\n", "row 2, column 2: '1e999'"),
        ("1.5,2\n3,1_0\n", "row 2, column 2"),
        ("1.5,oops,3\n" + CLEAN, "row 1, column 2: found 'oops'.*--header"),
        ("oops,2,3\n" + CLEAN, "row 1, column 1"),
        ("1.5,2\n" + CLEAN, "row 1: found 2 cells"),
        ("1.5 2 3\n" + CLEAN, "row 1: found 1 cells"),
        (",2,3\n" + CLEAN, "row 1, column 1: empty"),
        ("1.O5\n2\n3\n", "row 1, column 1"),
        ("nan\n2\n3\n", "row 1, column 1"),
        (CLEAN + "#N/A,1,2\n", "row 3, column 1"),
        ("5%,1.5\n6%,2\n", "row 1, column 1"),
        ("1,234\t2\n3\t4\n", "row 1, column 1: '1,234' may be 1.234 or 1234.*--decimal"),
        ("1,5;2,5\n1.234;4\n", "row 2, column 1.*--decimal"),
        ("b\n1,5\n2,5\n", "one number or two"),
        ('1.5,2\n"3,4\n5,6\n', "row 2.*quotes"),
        ("a,a\n1,2\n", "2 columns are named 'a'"),
        ("a,b\n", "no data"),
        ("", "no data"),
        (b"\x00\x00\x01\x02\x03\x04", "binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_errors_name_the_place(save, content, message):
    with pytest.raises(ValueError, match=r"table\.csv.*" + message):
        read_numeric(save(content))


def test_options_settle_doubts(save):
    with pytest.warns(RegsolveWarning, match="two integers"):
        assert_array_equal(read_numeric(save("1,5\n2,5\n")), [[1, 5], [2, 5]])
    assert_array_equal(read_numeric(save("1,5\n2,5\n"), decimal=","), [[1.5], [2.5]])
    assert_array_equal(read_numeric(save("1,05\n2,5\n")), [[1.05], [2.5]])
    assert_array_equal(read_numeric(save("1,234\t2\n"), decimal="."), [[1234, 2]])
    with pytest.warns(RegsolveWarning, match="--header"):
        assert read_numeric(save("0,1,2\n" + CLEAN)).shape == (3, 3)
    assert_array_equal(read_numeric(save("0,1,2\n" + CLEAN), header=True), M)
    assert list(read_numeric(save(CLEAN), index=True).index) == ["1.5", "4"]
    assert list(read_numeric(save("ж\n1\n".encode("cp1251")), encoding="cp1251").columns) == ["ж"]


def test_complex(save):
    assert_array_equal(read_numeric(save("1+2j,(3-4j)\n5,1e-1-2i\n")), [[1 + 2j, 3 - 4j], [5, 0.1 - 2j]])


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*',;\t \n\n\n"#.-01', "2.5", "ab", "NA", "1j"]), max_size=25))
def test_any_text_is_read_or_refused(tmp_path, pieces):
    (tmp_path / "t.txt").write_text("".join(pieces))
    with warnings.catch_warnings(), suppress(ValueError):
        warnings.simplefilter("ignore", RegsolveWarning)
        assert read_numeric(tmp_path / "t.txt").size


def test_public_tables(data):
    for path in [*data.glob("nmr_t2/*.dat"), data / "gravity/hartousov.txt"]:
        assert_array_equal(read_numeric(path), np.loadtxt(path))
    for path in [*data.glob("lalonde/*.csv"), data / "survey_api/apiclus1.csv"]:
        table, expected = open_table(path, ReadOptions()), pd.read_csv(path)
        assert list(table.names.values()) == list(expected.columns)
        numeric = [j for j, dtype in enumerate(expected.dtypes) if dtype.kind in "if"]
        np.testing.assert_allclose(
            table.read(Selection(numbers=numeric, gaps=numeric))[0], expected.iloc[:, numeric], rtol=1e-14
        )


def test_importing_leaves_pandas_alone():
    code = "import sys; from regsolve.io import _open, _write, _mps; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)

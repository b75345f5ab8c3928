import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from regsolve._errors import RegsolveWarning
from regsolve.io import _source
from regsolve.io._open import ReadOptions, open_table

M = np.array([[1.234, 0.0], [0.0, -2.0], [3.0, 4.0]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def read_numeric(path, **options):
    table = open_table(path, ReadOptions(**options))
    return table.matrix(table.numeric_columns())


def test_npy(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.arange(3))
    assert_array_equal(read_numeric(path), np.arange(3.0)[:, None], strict=True)
    for array, message in [
        (np.array([{}]), "never unpickled"),
        (np.array([[1, 2], [np.nan, 4]]), "row 2, column 1: 'nan'"),
        (np.ones((2, 2, 2)), "a vector or a matrix"),
    ]:
        np.save(path, array)
        with pytest.raises(ValueError, match=message):
            read_numeric(path)
    for shape, message in [((10**9, 10**9), "limit"), ((10**4, 10**4), "length")]:
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
        with pytest.raises(ValueError, match=message):
            read_numeric(path)


def test_matrix_market(tmp_path):
    path = tmp_path / "a.mtx"
    for matrix in (M, M.T @ M, 1j * M):
        scipy.io.mmwrite(path, matrix)
        assert_array_equal(read_numeric(path), matrix)
    path.write_text(BANNER + "% note\n2 2 1\n2 1 +1.5D+2")
    assert_array_equal(read_numeric(path).toarray(), [[0, 0], [150, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "1000000000 1000000000 1\n1 1 1\n", "limit"),
        (BANNER + "9 9 900000000\n1 1 1\n", "does not match"),
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3: '1 1 1,5'"),
        (BANNER + "2 2 2\n1 1 1\n", "not a readable"),
        (BANNER + "2 2 1\n3 1 1\n", "not a readable"),
        ("%%MatrixMarket matrix array real general\n2 2\n1\n2\n3\n", "not a readable"),
        ("1 2\n", "banner"),
    ],
)
def test_damaged_matrix_market(tmp_path, text, message):
    (tmp_path / "a.mtx").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_numeric(tmp_path / "a.mtx")


def test_harwell_boeing(data):
    for path in data.glob("harwell_boeing/*.mtx.gz"):
        assert abs(read_numeric(path) - scipy.io.mmread(path)).max() == 0


def test_mat(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": M, "note": "text"}, do_compression=True)
    assert_array_equal(read_numeric(path), M)
    scipy.io.savemat(path, {"A": M, "S": scipy.sparse.csc_array(M)})
    assert_array_equal(read_numeric(f"{path}:S").toarray(), M)
    for name in (path, f"{path}:B"):
        with pytest.raises(ValueError, match="choose from 'A', 'S'"):
            read_numeric(name)


def test_xlsx(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "a.xlsx"
    for row in [[None, "Title"], [], [None, "a", "b"], [None, 1.234, 0], [None, "0,0", -2], [None, 3, 4]]:
        book.active.append(row)
    other = book.create_sheet("other")
    book.save(path)
    with pytest.warns(RegsolveWarning, match="title"):
        assert_array_equal(read_numeric(path), M)
    other.append([1, 2])
    other.append([3, "=A1"])
    book.save(path)
    with pytest.raises(ValueError, match="choose from 'Sheet', 'other'"):
        read_numeric(path)
    with pytest.raises(ValueError, match="other, row 2, column 2: '=A1'"):
        read_numeric(f"{path}:other")


@pytest.mark.parametrize("name", ["a.csv.gz", "a.mat", "a.xlsx"])
def test_expansion_is_limited(tmp_path, monkeypatch, name):
    path = tmp_path / name
    if name == "a.mat":
        scipy.io.savemat(path, {"A": np.zeros((100, 100))}, do_compression=True)
    elif name == "a.xlsx":
        pytest.importorskip("openpyxl").Workbook().save(path)
    else:
        path.write_bytes(gzip.compress(b"0\n" * 10**4))
    monkeypatch.setattr(_source, "MAX_BYTES", path.stat().st_size + 1)
    with pytest.raises(ValueError, match="exceed the limit"):
        read_numeric(path)


@pytest.mark.parametrize("name", ["a.npy", "a.mat", "a.mtx", "a.pkl"])
def test_missing_or_foreign_file(tmp_path, name):
    with pytest.raises(ValueError, match=name):
        read_numeric(tmp_path / name)
    (tmp_path / name).write_text("not what the name says")
    with pytest.raises(ValueError, match=name):
        read_numeric(tmp_path / name)

import json
from http import HTTPMethod

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from regsolve.io._write import atomic_write, check_output, to_json, write_table


def test_check_output(tmp_path):
    source, soft, hard = tmp_path / "a.mat", tmp_path / "soft.csv", tmp_path / "hard.csv"
    source.touch()
    soft.symlink_to(source)
    hard.hardlink_to(source)
    for path, message in [
        *((path, "overwrite") for path in (source, soft, hard)),
        (tmp_path, "folder"),
        (tmp_path / "no" / "x.csv", "does not exist"),
        (tmp_path / "x.xlsx", "format"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_output(path, [None, f"{source}:A"])
    check_output(tmp_path / "x.png", [source], suffixes=None)


def test_atomic_write(tmp_path):
    path, ordinary = tmp_path / "x", tmp_path / "y"
    ordinary.touch()
    with atomic_write(path) as file:
        file.write(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert path.stat().st_mode == ordinary.stat().st_mode
    assert sorted(tmp_path.iterdir()) == [path, ordinary]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".npy"])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("columns", [["x"], ["a b", "c"], [0.5, 7]])
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_numbers_round_trip(read_numeric, tmp_path, rng, suffix, index, columns, dtype):
    shape = (6, len(columns))
    values = (rng.standard_normal(shape) * 10.0 ** rng.integers(-30, 30, shape)).astype(dtype)
    values *= 1 - 2j if dtype is complex else 1
    write_table(pd.DataFrame(values, columns=columns), tmp_path / f"x{suffix}", index=index)
    assert_array_equal(np.reshape(np.asarray(read_numeric(tmp_path / f"x{suffix}")), shape), values)


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
def test_labels_stay_text(read_numeric, tmp_path, suffix):
    labels = ["=1+1", "+a", "-b", "@c", "'=d", "#1", "a;=b", 'x,"y"', "'tis", "é"]
    frame, path = pd.DataFrame({"=x": np.arange(10) - 0.5}, index=labels), tmp_path / f"x{suffix}"
    write_table(frame, path, index=True)
    raw = pd.read_csv(path, sep="," if suffix == ".csv" else "\t", header=None, dtype=str)
    assert not any(text.startswith(tuple("=+-@")) for text in [*raw[0][1:], raw[1][0]])
    pd.testing.assert_frame_equal(read_numeric(path), frame)


@pytest.mark.parametrize("index", [pd.Index(["a", "total"], name="variable"), pd.Index([5, 3])])
def test_row_labels_round_trip(read_numeric, tmp_path, index):
    frame = pd.DataFrame({"x": [1.5, 1.5]}, index=index)
    write_table(frame, tmp_path / "x.csv", index=True)
    pd.testing.assert_frame_equal(read_numeric(tmp_path / "x.csv"), frame)


def test_json():
    obj = {
        np.int64(1): np.array([[0.1, np.nan], [np.inf, 2]]),
        "z": np.complex64(1 + 2j),
        "e": HTTPMethod.GET,
    }
    assert json.loads(to_json(obj)) == {
        "1": [[0.1, None], [None, 2]],
        "z": {"real": 1, "imag": 2},
        "e": "GET",
    }


def test_an_unknown_named_true_is_read_back_as_a_label(read_numeric, tmp_path):
    (tmp_path / "x.csv").write_text("unknown,x\nTRUE,1.5\nFALSE,2.5\n")
    assert read_numeric(tmp_path / "x.csv").squeeze().to_dict() == {"TRUE": 1.5, "FALSE": 2.5}

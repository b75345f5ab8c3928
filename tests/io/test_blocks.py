"""Long files, which pandas reads in blocks."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from regsolve.io import _text
from regsolve.io._open import ReadOptions, open_table
from regsolve.io._tables import Selection


@pytest.mark.parametrize(
    ("shape", "form"),
    [
        ((3000, 3), {}),
        ((3000, 3), {"sep": ";", "decimal": ","}),
        ((3000, 3), {"sep": " ", "index": True, "index_label": ""}),
        ((3000, 3), {"decimal": ","}),
        ((3000, 1), {}),
        ((100, 300), {"sep": " "}),
        ((100, 300), {"sep": "\t", "decimal": ","}),
    ],
)
def test_numbers_are_exact_and_only_the_ends_are_split(tmp_path, rng, monkeypatch, shape, form):
    A = rng.standard_normal(shape) * 10.0 ** rng.integers(-30, 30, shape)
    pd.DataFrame(A).add_prefix("c").to_csv(tmp_path / "t.txt", **{"index": False} | form)
    split, Row = set(), _text.Row
    monkeypatch.setattr(_text, "Row", lambda **fields: split.add(fields["line"]) or Row(**fields))
    table = open_table(tmp_path / "t.txt", ReadOptions())
    split.clear()
    assert_array_equal(table.matrix(table.numeric_columns()), A)
    assert len(split) < 20


def test_memory_stays_within_three_times_the_arrays(read_numeric, tmp_path, rng):
    A = rng.standard_normal((40_000, 10))
    np.savetxt(tmp_path / "t.txt", A)
    tracemalloc.start()
    read_numeric(tmp_path / "t.txt")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * A.nbytes


def test_the_first_decimal_mark_may_come_late(read_numeric, tmp_path):
    (tmp_path / "t.csv").write_text("a;b\n" + "1;2\n" * 900 + "3,25;4\n" + "1;2\n" * 900)
    assert read_numeric(tmp_path / "t.csv").a[900] == 3.25


def test_an_error_deep_in_a_file_is_located(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n" + "1.5,2\n" * 900 + '"two\nlines",3\n' + "1.5,2\n" * 30_000 + "1,x\n" * 99)
    with pytest.raises(ValueError, match=r"row 30904, column 2 \('b'\): 'x'"):
        open_table(tmp_path / "t.csv", ReadOptions()).matrix([1])


CELLS = [
    "1",
    "2.5",
    "2,5",
    "1.234",
    "",
    " ",
    "NA",
    "nan",
    "inf",
    "TRUE",
    "1d2",
    "x",
    " x ",
    "#1",
    "#",
    '"3"',
    '"a\nb"',
    "1 2",
]


@settings(max_examples=150)
@given(
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.lists(st.lists(st.sampled_from(CELLS) | st.just("7"), min_size=1, max_size=4), min_size=1, max_size=2),
    st.sampled_from(
        [
            Selection(numbers=[0, 1, 2]),
            Selection(numbers=[0, 1, 2], gaps=[0, 1, 2]),
            Selection(numbers=[1], texts=[0]),
            Selection(numbers=[1], texts=[0, 2], gaps=[0, 1, 2]),
        ]
    ),
)
def test_pandas_reads_what_splitting_reads(tmp_path, dialect, odd_rows, selection):
    usual = [[f"1{dialect[1]}5", "2", "3"]] * 20
    rows = [list("abc"), *usual, *odd_rows, *usual]
    (tmp_path / "t.txt").write_text("".join(dialect[0].join(row) + "\n" for row in rows))

    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                values, texts = open_table(tmp_path / "t.txt", ReadOptions(decimal=dialect[1])).read(selection)
            except ValueError as error:
                return str(error)
        return repr(values.tolist()), texts, [str(warning.message) for warning in caught]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_text, "_SAMPLE_ROWS", 5)
        compiled = outcome()
        patch.setattr(_text.Dialect, "read_compiled", lambda *_: None)
        assert compiled == outcome()

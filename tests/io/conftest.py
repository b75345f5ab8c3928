import pytest

from regsolve.io._open import ReadOptions, open_table


@pytest.fixture(scope="session")
def read_numeric():
    def read(path, **options):
        table = open_table(path, ReadOptions(**options))
        return table.matrix(table.numeric_columns())

    return read

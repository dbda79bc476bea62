import sqlite3
from functools import partial

import pytest


class _Connection(sqlite3.Connection):
    def __init__(self, full, path, *arguments, **options):
        super().__init__(path, *arguments, **options)
        self.is_full = lambda: any(f"@{name}.sqlite" in str(path) for name in full)

    def execute(self, statement, *parameters):
        if self.is_full() and statement.startswith(("REPLACE", "DELETE")):
            raise sqlite3.OperationalError("database or disk is full")
        return super().execute(statement, *parameters)


@pytest.fixture
def full(monkeypatch):
    """The names of the instances whose disks are full."""
    names = set()
    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=partial(_Connection, names)))
    return names

"""The database engines, each reduced to: open, add a row, list the rows, check."""

import contextlib
import errno
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import lmdb

JOURNAL_MODES = ("delete", "truncate", "persist", "memory", "off", "wal")
NAMES = (*JOURNAL_MODES, "lmdb", "lmdb-writemap")
REFUSALS = (sqlite3.OperationalError, lmdb.LockError, OSError)
"""Errors that acknowledge nothing. Any other, such as "malformed", is a finding."""
_LMDB_REFUSALS = errno.ENOLCK, errno.EBUSY
"""Its binding has no class for these, and gives only their text."""


class Database(Protocol):
    def add(self, key: str, size: int) -> None: ...
    def keys(self) -> set[str]: ...
    def problems(self) -> list[str]: ...


def _value(key: str, size: int) -> bytes:
    return (key.encode() * size)[:size]


class _SQLite:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def add(self, key: str, size: int) -> None:
        self._connection.execute("INSERT INTO rows VALUES (?, ?)", (key, _value(key, size)))

    def keys(self) -> set[str]:
        return {key for (key,) in self._connection.execute("SELECT key FROM rows")}

    def problems(self) -> list[str]:
        found = [line for (line,) in self._connection.execute("PRAGMA integrity_check")]
        rows = self._connection.execute("SELECT key, value FROM rows")
        found += [f"row {key} is wrong" for key, value in rows if value != _value(key, len(value))]
        return [line for line in found if line != "ok"]


class _LMDB:
    def __init__(self, environment: lmdb.Environment) -> None:
        self._environment = environment

    def add(self, key: str, size: int) -> None:
        with self._environment.begin(write=True) as transaction:
            transaction.put(key.encode(), _value(key, size))

    def _rows(self) -> dict[str, bytes]:
        with self._environment.begin() as transaction:
            return {bytes(key).decode(): bytes(value) for key, value in transaction.cursor()}

    def keys(self) -> set[str]:
        return set(self._rows())

    def problems(self) -> list[str]:
        rows = self._rows()
        found = [f"row {key} is wrong" for key in rows if rows[key] != _value(key, len(rows[key]))]
        return found + ["its count is wrong"] * (self._environment.stat()["entries"] != len(rows))


@contextlib.contextmanager
def opened(
    engine: str, directory: Path, patience: float = 0.1, create: bool = False
) -> Iterator[Database]:
    if engine.startswith("lmdb"):
        try:
            with lmdb.open(str(directory), 1 << 30, writemap=engine != "lmdb") as environment:
                yield _LMDB(environment)
        except lmdb.Error as error:
            for code in _LMDB_REFUSALS:
                if str(error).endswith(os.strerror(code)):
                    raise OSError(code, str(error)) from None
            raise
        return
    connection = sqlite3.connect(directory / "db", patience, isolation_level=None)
    with contextlib.closing(connection):
        connection.execute(f"PRAGMA journal_mode={engine}")
        if create:
            connection.execute("CREATE TABLE rows (key TEXT PRIMARY KEY, value BLOB)")
        yield _SQLite(connection)

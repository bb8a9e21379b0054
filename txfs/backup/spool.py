"""A sorted map that may outgrow memory: the notes that a walk over many files has to keep."""

import errno
import sqlite3
from collections.abc import Iterator
from typing import Self

_CACHE_KIB = 8192
_ROWS_AT_ONCE = 256


class Spool:
    """Maps bytes to bytes. What exceeds its cache goes to a temporary file that has no name."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("", isolation_level=None)
        self._run(f"PRAGMA cache_size = -{_CACHE_KIB}")
        self._run("PRAGMA journal_mode = OFF")
        self._run("BEGIN")
        self._run("CREATE TABLE items (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def put(self, key: bytes, value: bytes = b"") -> None:
        self._run("INSERT OR REPLACE INTO items VALUES (?, ?)", key, value)

    def get(self, key: bytes) -> bytes | None:
        found = self._run("SELECT key, value FROM items WHERE key = ?", key)
        return found[0][1] if found else None

    def clear(self) -> None:
        self._run("DELETE FROM items")

    def items(self, prefix: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """Those whose keys start so, in order. It also finds what is put at the end meanwhile."""
        low = prefix
        query = "SELECT key, value FROM items WHERE key >= ? ORDER BY key LIMIT ?"
        count = 2  # Most prefixes have one item.
        while rows := self._run(query, low, count):
            for row in rows:
                if not row[0].startswith(prefix):
                    return
                yield row
            low, count = rows[-1][0] + b"\0", min(4 * count, _ROWS_AT_ONCE)

    def drain(self) -> Iterator[tuple[bytes, bytes]]:
        """Takes the item with the highest key out, until none is left."""
        while rows := self._run("SELECT key, value FROM items ORDER BY key DESC LIMIT 1"):
            self._run("DELETE FROM items WHERE key = ?", rows[0][0])
            yield rows[0]

    def _run(self, statement: str, *values: bytes | int) -> list[tuple[bytes, bytes]]:
        try:
            return self._database.execute(statement, values).fetchall()
        except sqlite3.OperationalError as error:
            raise SpoolError(
                errno.ENOSPC if error.sqlite_errorcode == sqlite3.SQLITE_FULL else errno.EIO,
                f"cannot keep a list of the files in a temporary file ({error}); "
                "set TMPDIR to a directory with free space",
            ) from None


class SpoolError(OSError):
    """Not a `TxfsError`, which a check or a salvage would take for damage to the store."""

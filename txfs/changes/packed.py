"""Long results, held compressed until they are read. Paths in order compress well."""

import errno
import heapq
import zlib
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import msgspec

from txfs.errors import TxfsError

T = TypeVar("T")

MAX_PACKED_BYTES = 64 << 20
_RUN = 2048
_BLOCK = 64
_PIECE_BYTES = 256 << 10


class _Packer:
    def __init__(self) -> None:
        self._room = MAX_PACKED_BYTES

    def pack(self, data: bytes | bytearray) -> bytes:
        packed = zlib.compress(data, 1)
        self._room -= len(packed)
        if self._room < 0:
            raise TxfsError(
                errno.E2BIG,
                "the changes are too many to list; compare the two trees under .txfs with "
                "`diff -r`",
            )
        return packed


class Sorter(Generic[T]):
    """A merge sort, of which no single step takes long."""

    def __init__(self, kind: type[list[T]], key: Callable[[T], tuple[bytes, int]]) -> None:
        self._decoder = msgspec.msgpack.Decoder(kind)
        self._key = key
        self._packer = _Packer()
        self._runs: list[list[bytes]] = []
        self._latest: list[T] = []

    def add(self, item: T) -> None:
        self._latest.append(item)
        if len(self._latest) == _RUN:
            run, self._latest = sorted(self._latest, key=self._key), []
            blocks = (
                msgspec.msgpack.encode(run[at : at + _BLOCK]) for at in range(0, _RUN, _BLOCK)
            )
            self._runs.append(list(map(self._packer.pack, blocks)))

    def __iter__(self) -> Iterator[T]:
        runs = map(self._unpacked, self._runs)
        return iter(heapq.merge(*runs, sorted(self._latest, key=self._key), key=self._key))

    def _unpacked(self, run: list[bytes]) -> Iterator[T]:
        for block in run:
            yield from self._decoder.decode(zlib.decompress(block))


class Text:
    """Is written to its end, and then read in pieces, none of which is empty."""

    def __init__(self) -> None:
        self._packer = _Packer()
        self._pieces: list[bytes] = []
        self._latest = bytearray()

    @property
    def memory(self) -> int:
        """The bytes that it holds."""
        return sum(map(len, self._pieces)) + len(self._latest)

    def write(self, text: str) -> None:
        if len(self._latest) >= _PIECE_BYTES and text:
            self._pieces.append(self._packer.pack(self._latest))
            self._latest.clear()
        self._latest += text.encode()

    def __iter__(self) -> Iterator[bytes]:
        yield from map(zlib.decompress, self._pieces)
        yield bytes(self._latest)

"""What travels between two hosts: a header, and perhaps one fragment of a message."""

import enum
import struct
from typing import NamedTuple

FRAGMENT = 256 << 10
_VERSION = 1
_HEADER = struct.Struct("<BBQQQQ")
LONGEST_FRAME = _HEADER.size + FRAGMENT


class MalformedFrame(ValueError):
    pass


class Kind(enum.IntEnum):
    RECEIPT = 0
    """No fragment: the frame only acknowledges."""
    PART = 1
    LAST = 2
    """The fragment ends its message."""


_KINDS = tuple(Kind)


class Frame(NamedTuple):
    kind: Kind
    sender: int
    receiver: int
    number: int
    """Of the fragment. Each host counts from 0 what it sends to each other host."""
    received: int
    """How many of the receiver's fragments the sender has, without a gap."""
    fragment: bytes | memoryview = b""

    def pack(self) -> bytes:
        return _HEADER.pack(_VERSION, *self[:5]) + self.fragment


def parse(data: bytes) -> Frame:
    if not _HEADER.size <= len(data) <= LONGEST_FRAME:
        raise MalformedFrame(f"it is {len(data)} bytes long")
    version, kind, sender, receiver, number, received = _HEADER.unpack_from(data)
    if version != _VERSION:
        raise MalformedFrame(f"it has version {version}, and this txfs speaks {_VERSION}")
    if kind >= len(_KINDS):
        raise MalformedFrame(f"it is of the unknown kind {kind}")
    if kind == Kind.RECEIPT and len(data) > _HEADER.size:
        raise MalformedFrame("it is a receipt with contents")
    if kind == Kind.PART and len(data) < LONGEST_FRAME:
        raise MalformedFrame("it is short, but does not end its message")
    return Frame(_KINDS[kind], sender, receiver, number, received, data[_HEADER.size :])

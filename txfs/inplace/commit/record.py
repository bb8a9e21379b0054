"""The redo record: the steps of a commit, in rounds, and how they are stored.

1. Every step can be taken again, whether it was done, half done or not begun.
2. No step of a round changes what a path of another step of that round leads to. So a round can
   be taken again whichever of its steps a power cut has lost.
3. A round is durable before the record says that it is over, and that is durable before the next
   round begins.
4. No step destroys a name. What loses its last name waits in a *slot* of the work directory.
"""

import enum

import msgspec
from msgspec import Struct
from xxhash import xxh3_64_hexdigest

from txfs.inplace.commit.host import Identity
from txfs.inplace.commit.tree import is_plain

_HEADING = b"txfs redo 1"


class Action(enum.Enum):
    WRITE = "write"
    PUNCH = "punch"
    WATCH = "watch"


class Span(Struct, array_like=True):
    """A range of a file that is written in place. It lies on one side of both lengths."""

    action: Action
    start: int
    end: int
    new: int | None = None
    """Where the data file has the bytes that the range is to hold."""
    old: int | None = None
    """Where it has the hashes of the old sectors."""


class Rewrite(Struct):
    old_size: int
    size: int
    spans: list[Span]


class Expected(Struct, array_like=True):
    """A file as the commit found it."""

    identity: Identity
    mtime_ns: int | None = None
    """Given if a change of contents by someone else matters."""


class Attributes(Struct, omit_defaults=True):
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None
    xattrs: dict[bytes, bytes | None] = {}


class Change(Struct, tag="change", omit_defaults=True):
    """Gives a file that stays its new bytes and attributes."""

    path: bytes
    expected: Expected
    attributes: Attributes
    rewrite: Rewrite | None = None
    slot: bytes = b""
    """Where our version goes if someone else has written the file."""


class Move(Struct, tag="move"):
    source: bytes
    target: bytes
    expected: Expected | None = None
    """`None` if the source is a slot."""


class Link(Struct, tag="link"):
    source: bytes
    target: bytes
    expected: Expected


class Swap(Struct, tag="swap"):
    """Exchanges a slot and a file that it replaces, whose name is thus never missing."""

    source: bytes
    target: bytes
    expected: Expected


class Rmdir(Struct, tag="rmdir"):
    """Removes an empty directory that we may not or cannot move to a slot."""

    path: bytes
    expected: Expected


Step = Change | Move | Link | Swap | Rmdir


class Slot(Struct, array_like=True):
    path: bytes
    """The name that its contents had, or were to have."""
    doomed: list[Expected] = []
    """What may be deleted if it is found in the slot at the end. All else is kept."""


class Record(Struct):
    home: Identity
    work: Identity
    """With `home`, this ties the record to its place: a copy of it is never obeyed."""
    kept: bytes
    """The name of the directory for what must be kept, should there be any."""
    rounds: list[list[Step]]
    slots: dict[bytes, Slot]


def paths_of(step: Step) -> tuple[bytes, ...]:
    return (step.path,) if isinstance(step, Change | Rmdir) else (step.source, step.target)


def encode(record: Record) -> bytes:
    body = msgspec.json.encode(record)
    return b"%s %s\n%s" % (_HEADING, xxh3_64_hexdigest(body).encode(), body)


def decode(stored: bytes) -> Record:
    """Raises `ValueError` with what is wrong."""
    first, _, body = stored.partition(b"\n")
    heading, _, checksum = first.rpartition(b" ")
    if heading != _HEADING:
        raise ValueError("is in a format that this version of txfs does not know")
    if checksum != xxh3_64_hexdigest(body).encode():
        raise ValueError("does not match its checksum")
    try:
        record = msgspec.json.decode(body, type=Record)
    except msgspec.DecodeError as error:
        raise ValueError(f"is malformed ({error})") from None
    steps = [step for steps in record.rounds for step in steps]
    paths = [record.kept, *record.slots, *(path for step in steps for path in paths_of(step))]
    paths += [step.slot for step in steps if isinstance(step, Change)]
    if not all(map(is_plain, paths)):
        raise ValueError("has a path that leads out of the directory")
    return record

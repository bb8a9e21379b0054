"""Access control lists for the model, as the values of their extended attributes."""

import struct
from random import Random

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
_OWNER, _USER, _OWNING_GROUP, _GROUP, _MASK, _OTHER = 1, 2, 4, 8, 16, 32
_NOBODY = (1 << 32) - 1
_VERSION = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")


def random_acl(draw: Random, users: list[int], groups: list[int]) -> bytes:
    """The owner keeps all rights. Some lists say no more than a mode does."""
    named = [(_USER, one) for one in users] + [(_GROUP, one) for one in groups]
    chosen = [one for one in named if draw.random() < 0.4]
    tags = [_OWNING_GROUP, _OTHER, *([_MASK] if chosen or draw.random() < 0.3 else [])]
    chosen += [(tag, _NOBODY) for tag in tags]
    entries = [_ENTRY.pack(tag, draw.getrandbits(3), who) for tag, who in sorted(chosen)]
    return b"".join([_VERSION, _ENTRY.pack(_OWNER, 7, _NOBODY), *entries])


def _entries(acl: bytes) -> list[tuple[int, int, int]]:
    return list(_ENTRY.iter_unpack(acl[len(_VERSION) :]))


def is_extended(acl: bytes) -> bool:
    return any(tag == _MASK for tag, _, _ in _entries(acl))


def _shifts(acl: bytes) -> dict[int, int]:
    """Where in the mode the entries stand that it mirrors."""
    return {_OWNER: 6, _MASK if is_extended(acl) else _OWNING_GROUP: 3, _OTHER: 0}


def mode_of(acl: bytes) -> int:
    shifts = _shifts(acl)
    return sum(rights << shifts[tag] for tag, rights, _ in _entries(acl) if tag in shifts)


def with_mode(acl: bytes, mode: int) -> bytes:
    shifts = _shifts(acl)
    return _VERSION + b"".join(
        _ENTRY.pack(tag, mode >> shifts[tag] & 7 if tag in shifts else rights, who)
        for tag, rights, who in _entries(acl)
    )

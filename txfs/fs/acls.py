"""POSIX access control lists: their format, their meaning, and how new files inherit them.

Both of a file's lists are part of its inode and are locked with its mode, so a permission check
costs no further read or lock. Three entries of an access list are the mode's three digits: the
owner's, the mask and the others'. `Inode.acl` holds only the remaining entries. So `chmod` need not
know of lists, and the mode and the list cannot disagree.
"""

import errno
import stat
import struct
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from txfs.errors import TxfsError
from txfs.fs.inodes import Inode

ACCESS_NAME = b"system.posix_acl_access"
DEFAULT_NAME = b"system.posix_acl_default"
NAMES = (ACCESS_NAME, DEFAULT_NAME)

OWNER, USER, OWNING_GROUP, GROUP, MASK, OTHER = 1, 2, 4, 8, 16, 32
"""The tags of entries, in the order in which a list has them."""

_HEADER = (2).to_bytes(4, "little")
_ENTRY = struct.Struct("<HHI")
_NO_ID = (1 << 32) - 1
_MAX_BYTES = 4096  # The kernel reads a list into one page.
_MAX_ENTRIES = (_MAX_BYTES - len(_HEADER)) // _ENTRY.size
_REMEMBERED = 32  # A program that copies files sets the same few lists on all of them.
_SHIFTS = {OWNER: 6, MASK: 3, OTHER: 0}


class Rule(NamedTuple):
    """One entry of a list."""

    tag: int
    rights: int
    id: int = _NO_ID


def _unpack(packed: bytes) -> Iterator[Rule]:
    return map(Rule._make, _ENTRY.iter_unpack(packed))


def _pack(rules: Iterable[Rule]) -> bytes:
    return b"".join(_ENTRY.pack(*rule) for rule in rules)


def value_of(rules: Iterable[Rule]) -> bytes:
    """A list as the value of an extended attribute."""
    return _HEADER + _pack(rules)


@lru_cache(_REMEMBERED)
def parse(value: bytes) -> tuple[Rule, ...]:
    """Checks the value of an extended attribute. A list without entries stands for none."""
    if not value:
        return ()
    if len(value) > _MAX_BYTES:
        raise TxfsError(errno.E2BIG, f"an access control list has at most {_MAX_ENTRIES} entries")
    if len(value) >= len(_HEADER) and not value.startswith(_HEADER):
        raise TxfsError(errno.ENOTSUP, "the access control list is of an unknown version")
    if len(value) % _ENTRY.size != len(_HEADER):
        raise _malformed("it ends in the middle of an entry")
    rules = [
        rule if rule.tag in (USER, GROUP) else Rule(rule.tag, rule.rights)
        for rule in _unpack(value[len(_HEADER) :])
    ]
    tags = [rule.tag for rule in rules]
    single = [tag for tag in tags if tag not in (USER, GROUP)]
    has_all = single == [OWNER, OWNING_GROUP, MASK, OTHER]
    if rules and not (tags == [OWNER, OWNING_GROUP, OTHER] or (has_all and tags == sorted(tags))):
        raise _malformed("an entry is missing, repeated, unknown or out of order")
    if any(rule.rights > 7 or (rule.tag in (USER, GROUP) and rule.id == _NO_ID) for rule in rules):
        raise _malformed("an entry has unknown rights, or names no user or group")
    return tuple(rules)


def _malformed(why: str) -> TxfsError:
    return TxfsError(errno.EINVAL, f"the access control list is not valid: {why}")


@lru_cache(_REMEMBERED)
def split(rules: tuple[Rule, ...]) -> tuple[int, bytes]:
    """An access list as permission bits and `Inode.acl`. That is empty if the bits say it all."""
    rights = {rule.tag: rule.rights for rule in rules}
    bits = rights[OWNER] << 6 | rights.get(MASK, rights[OWNING_GROUP]) << 3 | rights[OTHER]
    return bits, _pack(rule for rule in rules if rule.tag not in _SHIFTS) if MASK in rights else b""


def as_xattrs(inode: Inode) -> dict[bytes, bytes]:
    """The lists that a file has, as the extended attributes through which programs see them."""
    lists = {}
    if inode.acl:
        owner, mask, other = (Rule(tag, inode.mode >> shift & 7) for tag, shift in _SHIFTS.items())
        lists[ACCESS_NAME] = value_of([owner, *_unpack(inode.acl), mask, other])
    if inode.default_acl:
        lists[DEFAULT_NAME] = inode.default_acl
    return lists


def is_sound(inode: Inode) -> bool:
    """Whether a stored inode's lists are ones that could have been set."""
    try:
        lists = {name: parse(value) for name, value in as_xattrs(inode).items()}
    except (TxfsError, struct.error):
        return False
    if DEFAULT_NAME in lists and not (lists[DEFAULT_NAME] and inode.is_directory):
        return False
    return not (lists and stat.S_ISLNK(inode.mode))


def inherit(parent: Inode, mode: int, umask: int) -> tuple[int, bytes, bytes]:
    """The mode, the access list and the default list of a new file. A default beats the umask."""
    if stat.S_ISLNK(mode):
        return mode, b"", b""
    if not parent.default_acl:
        return mode & ~(umask & 0o777), b"", b""
    bits, acl = split(parse(parent.default_acl))
    return mode & (bits | ~0o777), acl, parent.default_acl if stat.S_ISDIR(mode) else b""


def allows(inode: Inode, uid: int, in_group: Callable[[int], bool], wanted: int) -> bool:
    """What a file's access list says about someone who is not its owner."""
    within_mask, is_member = inode.mode >> 3 & wanted == wanted, False
    for tag, rights, named in _unpack(inode.acl):
        if tag == USER:
            if named == uid:
                return within_mask and rights & wanted == wanted
        elif in_group(named if tag == GROUP else inode.gid):
            if rights & wanted == wanted:
                return within_mask
            is_member = True
    return not is_member and inode.mode & wanted == wanted

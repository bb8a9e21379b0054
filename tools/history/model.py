"""What a history is, and a filesystem in a dictionary that says what each step should have seen.

This module, `rights` and `search` import nothing from txfs.
"""

import os
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from tools.history.rights import ACCESS, DEFAULT, is_extended, mode_of, with_mode

PAGE = 4096
NAMES = ("a", "b", "c")
XATTRS = ("user.x", "user.y")
ALL_XATTRS = (ACCESS, DEFAULT, *XATTRS)
NOREPLACE, EXCHANGE = 1, 2
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x02, 0x10
FILE_MODE, DIRECTORY_MODE = 0o644, 0o755
REFUSED = "refused"
"""The result of a step that failed with an ordinary error, such as ENOENT."""
SAME = "same"
"""The result of a rename between two names of one file, if the kernel takes it for a mere read."""

READS = frozenset({"lookup", "list", "read", "records", "size", "mode", "links", "get", "keys"})
READS |= {"seek", "inherited"}
_ON_NAMES = frozenset({"create", "mkdir", "link", "unlink", "rmdir", "rename"})

State = dict[tuple[Any, ...], Any]


class Op(NamedTuple):
    kind: str
    file: int
    """The inode number of the file, or of the directory that holds the name."""
    arguments: tuple[Any, ...] = ()

    def call(self) -> tuple[Any, ...]:
        return self.kind, *self.arguments


Step = tuple[Op, Any]
"""An operation and its result."""


class Scene(NamedTuple):
    """The inode numbers of a round's directory, and of the three files that never leave it."""

    top: int
    data: int
    counter: int
    log: int

    def permanent(self) -> dict[int, str]:
        return {self.data: "data", self.counter: "counter", self.log: "log"}


@dataclass
class Record:
    """A committed transaction, a plain operation, or a look at one instant."""

    kind: Literal["transaction", "plain", "instant"]
    began: int
    committing: int = 0
    ended: int = 0
    steps: list[Step] = field(default_factory=list)
    kernel_read: bool = False
    """It comes from a plain `read` through the kernel's page cache."""
    optional: bool = False
    """It may never have happened, or have been lost with its host."""

    @property
    def changes(self) -> bool:
        return any(
            op.kind not in READS and result not in (REFUSED, SAME) for op, result in self.steps
        )


def initial(scene: Scene) -> State:
    state: State = {("mode", scene.top): DIRECTORY_MODE, ("links", scene.top): 1}
    for file, name in scene.permanent().items():
        _change(state, Op("create", scene.top, (name,)), file)
    return state


def replay(before: State, steps: list[Step], *, judged: bool, serial: bool) -> State | None:
    """The state after the steps, or None if they cannot have run on `before`.

    Unless `judged`, it only makes their changes. Appends commute, so in a `serial` order a log is
    a bag of records. At an instant it has them in the order of their commits.

    What a copy writes, what a new file inherits and the length that `allocate` meets depend on the
    serial order. In a transaction they are therefore part of the results.
    """
    state, saved = before.copy(), before
    for op, result in steps:
        if op.kind == "savepoint":
            saved = state.copy()
        elif op.kind == "rollback":
            state = saved.copy()
        elif ("mode", op.file) not in state:
            # A deleted file may still be open. Its contents are nobody's concern.
            if op.kind in _ON_NAMES and result != REFUSED:
                return None
        elif judged and not _explains(state, op, result, serial):
            return None
        elif op.kind == "inherited":
            _set_rights(state, op.file, *result)
        elif op.kind in READS:
            continue
        elif result == SAME:
            names = ("name", op.file, op.arguments[0]), ("name", *op.arguments[1:3])
            if judged and state.get(names[0]) != state.get(names[1]):
                return None
        elif result != REFUSED:
            try:
                _change(state, op, result)
            except KeyError:
                return None
            if serial and op.kind == "append":
                state["data", op.file] = b"".join(sorted(_records(state, op.file)))
    return state


def _explains(state: State, op: Op, result: Any, serial: bool) -> bool:
    match op.call():
        case ["records"] if serial:
            return bool(tuple(sorted(result)) == _look(state, op))
        case "seek", offset, whence:
            return _could_find(state, op.file, offset, whence, result)
        case "allocate", *_ if result is not None:
            return bool(result == len(state["data", op.file]))
        case "copy", source, offset, length, _ if ("data", source) in state:
            wanted = state["data", source][offset : offset + length]
            return result != REFUSED and wanted.startswith(result) and bool(result) == bool(wanted)
    if op.kind in READS:
        return bool(result == _look(state, op))
    return _is_allowed(state, op) != bool(result == REFUSED)


def _could_find(state: State, file: int, offset: int, whence: int, found: int | str) -> bool:
    """A hole holds only zeros, and data only pages that were written. Some pages can be either."""
    data: bytes = state["data", file]
    written: frozenset[int] = state.get(("written", file), frozenset())
    if isinstance(found, str):
        return not data[offset:] or (whence == os.SEEK_DATA and not any(data[offset:]))
    if not (offset < len(data) and offset <= found <= len(data)):
        return False
    if whence == os.SEEK_DATA:
        return found // PAGE in written and not any(data[offset:found])
    hole = data[found : (found // PAGE + 1) * PAGE]
    return written.issuperset(_pages(offset, found)) and not any(hole)


def _pages(low: int, high: int) -> range:
    """The pages that a range of bytes touches."""
    return range(low // PAGE, -(-high // PAGE) if low < high else 0)


def _records(state: State, file: int) -> tuple[bytes, ...]:
    return tuple(state["data", file].splitlines(keepends=True))


def _entries(state: State, directory: int) -> list[tuple[str, int]]:
    return sorted((key[2], file) for key, file in state.items() if key[:2] == ("name", directory))


def _look(state: State, op: Op) -> Any:
    file = op.file
    match op.call():
        case "lookup", name:
            found = state.get(("name", file, name))
            return REFUSED if found is None else (found, _is_directory(state, found))
        case ["list"]:
            return tuple(_entries(state, file))
        case "read", offset, length:
            return state["data", file][offset : offset + length]
        case ["records"]:
            return _records(state, file)
        case ["size"]:
            return len(state["data", file])
        case "get", name:
            return state.get(("xattr", file, name), REFUSED)
        case ["keys"]:
            return tuple(name for name in ALL_XATTRS if ("xattr", file, name) in state)
        case ["inherited"]:
            lists = (state.get(("xattr", file, name)) for name in (ACCESS, DEFAULT))
            return state["mode", file], *lists
    return state[op.kind, file]


def _is_directory(state: State, file: int) -> bool:
    return ("data", file) not in state


def _is_allowed(state: State, op: Op) -> bool:
    named = state.get(("name", op.file, op.arguments[0])) if op.kind in _ON_NAMES else None
    match op.call():
        case "create" | "mkdir", _:
            return named is None
        case "link", _, file:
            return named is None and ("mode", file) in state
        case "unlink" | "rmdir", _:
            return named is not None and _can_go(state, named, op.kind == "rmdir")
        case "rename", _, directory, name, flags:
            if named is None or ("mode", directory) not in state:
                return False
            target = state.get(("name", directory, name))
            if flags == (EXCHANGE if target is None else NOREPLACE):
                return False
            if target == named:
                return True
            if _is_within(state, directory, named):
                return False
            if target is not None and flags == EXCHANGE:
                return not _is_within(state, op.file, target)
            return target is None or _can_go(state, target, _is_directory(state, named))
        case "set", name, value, flags if name in XATTRS:
            if ("xattr", op.file, name) in state:
                return bool(flags != os.XATTR_CREATE)
            return value is not None and flags != os.XATTR_REPLACE
    return True


def _can_go(state: State, file: int, as_directory: bool) -> bool:
    return _is_directory(state, file) == as_directory and not _entries(state, file)


def _is_within(state: State, directory: int | None, ancestor: int) -> bool:
    while directory is not None and directory != ancestor:
        directory = state.get(("parent", directory))
    return directory is not None


def _write(state: State, file: int, offset: int, data: bytes, hole: bool = False) -> None:
    contents, end = state["data", file], offset + len(data)
    state["data", file] = contents[:offset].ljust(offset, b"\0") + data + contents[end:]
    written = state.get(("written", file), frozenset())
    if hole:
        state["written", file] = written.difference(range(-(-offset // PAGE), end // PAGE))
    else:
        state["written", file] = written.union(_pages(offset, end))


def _resize(state: State, file: int, size: int) -> None:
    state["data", file] = state["data", file][:size].ljust(size, b"\0")
    state["written", file] = state.get(("written", file), frozenset()) & {*_pages(0, size)}


def _set_xattr(state: State, file: int, name: str, value: bytes | None) -> None:
    if value is None:
        state.pop(("xattr", file, name), None)
    else:
        state["xattr", file, name] = value


def _set_rights(
    state: State, file: int, mode: int, access: bytes | None, default: bytes | None
) -> None:
    state["mode", file] = mode
    kept = with_mode(access, mode) if access and is_extended(access) else None
    _set_xattr(state, file, ACCESS, kept)
    _set_xattr(state, file, DEFAULT, default)


def _change(state: State, op: Op, result: Any) -> None:
    file, contents = op.file, state.get(("data", op.file), b"")
    access, default = (state.get(("xattr", file, name)) for name in (ACCESS, DEFAULT))
    match op.call():
        case "write", offset, data:
            _write(state, file, offset, data)
        case "copy", _, _, _, offset if result:
            _write(state, file, offset, result)
        case "resize", size:
            _resize(state, file, size)
        case "allocate", offset, length, mode:
            size, end = len(contents) if result is None else result, offset + length
            if mode & (PUNCH_HOLE | ZERO_RANGE) and offset < size:
                _write(state, file, offset, bytes(min(end, size) - offset), hole=True)
            if end > size and not mode & KEEP_SIZE:
                _resize(state, file, end)
        case "extend", data:
            _write(state, file, len(contents), data)
        case "append", data:
            state["data", file] = contents + data
        case "add", amount:
            state["data", file] = b"%d\n" % (int(contents or 0) + amount)
        case "chmod", mode:
            _set_rights(state, file, mode, access, default)
        case "set", name, bytes(value), _ if name == ACCESS:
            _set_rights(state, file, mode_of(value), value, default)
        case "set", name, value, _:
            _set_xattr(state, file, name, value)
        case "create" | "mkdir", name:
            mode, handed_down = DIRECTORY_MODE, default
            if op.kind == "create":
                mode, handed_down, state["data", result] = FILE_MODE, None, b""
            mode &= mode_of(default) if default else 0o777
            _set_rights(state, result, mode, default, handed_down)
            state["links", result] = 1
            _bind(state, file, name, result)
        case "link", name, linked:
            state["links", linked] += 1
            _bind(state, file, name, linked)
        case "unlink" | "rmdir", name:
            _drop_link(state, state.pop(("name", file, name)))
        case "rename", old, directory, new, flags:
            moved, target = state["name", file, old], state.get(("name", directory, new))
            if moved != target:
                del state["name", file, old]
                _bind(state, directory, new, moved)
                if target is not None and flags == EXCHANGE:
                    _bind(state, file, old, target)
                elif target is not None:
                    _drop_link(state, target)


def _bind(state: State, directory: int, name: str, file: int) -> None:
    state["name", directory, name] = file
    if _is_directory(state, file):
        state["parent", file] = directory


def _drop_link(state: State, file: int) -> None:
    state["links", file] -= 1
    if not state["links", file]:
        for key in [key for key in state if key[1] == file]:
            del state[key]

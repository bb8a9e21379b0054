"""Makes a plan without a view: work is done on a twin of the tree, and the two are compared."""

import os
import shutil
import stat
import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tools.dircrash import trees
from tools.dircrash.trees import Node, State
from txfs.inplace.commit.host import Identity
from txfs.inplace.commit.plan import Contents, File, Plan, Range, Seen

PROJECT = b"project"
"""Each tree has the directory to commit to under this name, since a commit may use its parent."""
_GRAIN = 100  # so that ranges begin and end inside sectors
Work = Callable[[bytes], object]


class Case(NamedTuple):
    user: int
    old: State
    new: State


def make_case(user: int, setup: Work, change: Work, memory: str) -> Case:
    """Both get the directory's path. `memory` is on a tmpfs, where no inode number comes twice."""
    top = os.fsencode(tempfile.mkdtemp(dir=memory))
    project = os.path.join(top, PROJECT)
    try:
        os.mkdir(project)
        for path in top, project:
            os.chown(path, user, user)
        setup(project)
        old = trees.read(top)
        change(project)
        return Case(user, old, trees.read(top))
    finally:
        shutil.rmtree(top)


def plan_for(case: Case, top: bytes) -> Plan:
    """`top` holds a tree that was built from `case.old`."""
    project = os.path.join(top, PROJECT)
    before, after = _names(case.old), _names(case.new)
    files = []
    for identity in {**before, **after}:
        lost, gained = before.get(identity, {}), after.get(identity, {})
        old = case.old.nodes[identity] if lost else None
        new = case.new.nodes[identity] if gained else None
        node = new or old
        assert node is not None
        file = File(kind=stat.S_IFMT(node.facts.mode))
        file.removed = [path for entry, path in lost.items() if entry not in gained]
        file.added = [path for entry, path in gained.items() if entry not in lost]
        if lost:
            file.origin = next(iter(lost.values()))
            file.seen = Seen.of(os.lstat(os.path.join(project, file.origin)))
        if new is not None:
            _fill(file, old, new)
        if file.removed or file.added or old != new:
            files.append(file)
    return Plan(os.fsdecode(project), files)


def _names(state: State) -> dict[Identity, dict[tuple[Identity, bytes], bytes]]:
    """For each file: its names, as directory and entry, with their paths."""
    project = State(dict(state.nodes[state.root].entries)[PROJECT], state.nodes)
    found: dict[Identity, dict[tuple[Identity, bytes], bytes]] = defaultdict(dict)
    found[project.root][state.root, PROJECT] = b""
    for path, directory in project.walk():
        for name, child in state.nodes[directory].entries:
            found[child][directory, name] = os.path.join(path, name)
    return found


def _fill(file: File, old: Node | None, new: Node) -> None:
    def changed(field: str) -> int | None:
        value: int = getattr(new.facts, field)
        return value if old is None or getattr(old.facts, field) != value else None

    file.uid, file.gid, file.mtime_ns = changed("uid"), changed("gid"), changed("mtime_ns")
    if old is not None and (old.data, old.entries) != (new.data, new.entries):
        file.mtime_ns = new.facts.mtime_ns  # also if the clock has not moved meanwhile
    file.mode = stat.S_IMODE(new.facts.mode) if changed("mode") else None
    file.device = new.facts.device
    had, has = dict(old.facts.xattrs if old else ()), dict(new.facts.xattrs)
    file.xattrs = {key: has.get(key) for key in had | has if had.get(key) != has.get(key)}
    file.seen_xattrs = had
    if file.kind == stat.S_IFLNK:
        file.target = new.data
    elif file.kind == stat.S_IFREG and (old is None or old.data != new.data):
        file.contents = _contents(old.data if old else b"", new.data)


def _contents(old: bytes, new: bytes) -> Contents:
    written: list[Range] = []
    holes: list[Range] = []
    old = old.ljust(len(new), b"\0")
    for start in range(0, len(new), _GRAIN):
        end = min(start + _GRAIN, len(new))
        if old[start:end] != new[start:end]:
            ranges = written if any(new[start:end]) else holes
            ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == start else start, end))
    return Contents(size=len(new), read=partial(_part, new), written=written, holes=holes)


def _part(data: bytes, offset: int, length: int) -> bytes:
    return data[offset : offset + length]

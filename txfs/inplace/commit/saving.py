"""Saves the command's version of all that it changed, when that could not be committed."""

import os
import shutil
import stat
import tempfile
import time
from contextlib import suppress

from txfs.errors import TxfsError, describe
from txfs.inplace.commit import attributes, host
from txfs.inplace.commit.names import Names
from txfs.inplace.commit.plan import Contents, File, Plan
from txfs.inplace.commit.record import Attributes
from txfs.inplace.commit.tree import Tree, depth, join, lineage, parent_of, split
from txfs.mountinfo import below
from txfs.text import show

FILES, PARTIAL, CHANGES = b"files", b"partial", b"changes.txt"


def save(plan: Plan) -> str:
    """Returns the place, which is outside the plan's directory."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    name = os.fsdecode(os.fsencode(os.path.basename(plan.directory))[:64])
    prefix = f"txfs-{name}-{time.strftime('%Y%m%d-%H%M%S')}-"
    failure = OSError(0, "every place for it lies inside the directory")
    for parent in os.path.join(state, "txfs", "saved"), "/var/tmp", tempfile.gettempdir():
        if not os.path.isabs(parent) or below(plan.directory, os.path.realpath(parent)) is not None:
            continue
        place = None
        try:
            os.makedirs(parent, 0o700, exist_ok=True)
            place = tempfile.mkdtemp(prefix=prefix, dir=parent)
            with Tree(place) as tree:
                _Saving(tree, plan).write()
        except OSError as error:
            failure = error
            if place is not None:
                shutil.rmtree(place, ignore_errors=True)
            continue
        return place
    raise TxfsError(
        failure.errno or 0, f"the command's changes could not be saved: {describe(failure)}"
    )


class _Saving:
    """`files/` gets each file that is new or was written, and `changes.txt` tells the rest.

    A file that lacks some bytes goes to `partial/`, so that nobody copies it back by mistake.
    """

    def __init__(self, tree: Tree, plan: Plan) -> None:
        self._tree = tree
        self._plan = plan
        self._names = Names(plan.files)
        self._lines: list[str] = []

    def write(self) -> None:
        made = []
        for file in self._plan.files:
            paths = self._paths_after(file)
            self._describe(file, paths)
            if file.seen is None or file.contents:
                made += [(self._make(file, paths), file)] if paths else []
        for place, file in sorted(made, key=lambda pair: -depth(pair[0])):
            self._give_attributes(place, file)
        heading = f"What a command changed in {show(self._plan.directory)}, and did not commit:\n\n"
        with host.closing(self._create(CHANGES)) as listing:
            host.write_all(listing, (heading + "".join(sorted(self._lines))).encode(), 0)
        host.sync_filesystem(self._tree.root)

    def _paths_after(self, file: File) -> list[bytes]:
        if file.seen is None or file.origin in file.removed:
            return file.added
        parent, name = split(file.origin)
        return [join(self._names.after(parent) or b"", name), *file.added]

    def _describe(self, file: File, paths: list[bytes]) -> None:
        for source, target in zip(file.removed, file.added, strict=False):
            self._note(target, f"moved here from {show(source)}")
        for path in file.removed[len(file.added) :]:
            self._note(path, "removed")
        for path in file.added[len(file.removed) :]:
            self._note(path, f"another name for {show(file.origin)}" if file.seen else "new")
        if file.seen is None or not paths:
            return
        facts = ["written"] if file.contents else []
        facts += [f"mode {file.mode:04o}"] if file.mode is not None else []
        numbers = ("owner", file.uid), ("group", file.gid), ("access time in ns", file.atime_ns)
        facts += [f"{name} {value}" for name, value in numbers if value is not None]
        if file.mtime_ns is not None and not file.contents:
            facts.append(f"modification time in ns {file.mtime_ns}")
        for name, value in file.xattrs.items():
            facts.append(f"{show(name)} " + ("removed" if value is None else f"= 0x{value.hex()}"))
        if facts:
            self._note(paths[0], ", ".join(facts))

    def _note(self, path: bytes, text: str) -> None:
        self._lines.append(f"{show(path or b'.')}: {text}\n")

    def _make(self, file: File, paths: list[bytes]) -> bytes:
        first = join(FILES, paths[0])
        self._make_directories(first if file.kind == stat.S_IFDIR else parent_of(first))
        top = FILES
        directory, name = self._tree.entry(first)
        if file.kind == stat.S_IFREG:
            with host.closing(self._create(first)) as descriptor:
                contents = file.contents
                is_whole = not contents or self._fill(descriptor, file, contents, paths[0])
            if not is_whole:
                top = PARTIAL
                self._make_directories(parent_of(join(top, paths[0])))
                self._tree.rename(first, first := join(top, paths[0]))
        elif file.kind == stat.S_IFLNK:
            os.symlink(file.target, name, dir_fd=directory)
        elif file.kind != stat.S_IFDIR:
            os.mknod(name, file.kind | 0o600, file.device, dir_fd=directory)
        for place in (join(top, path) for path in paths[1:]):
            self._make_directories(parent_of(place))
            self._tree.link(first, place)
        return first

    def _make_directories(self, path: bytes) -> None:
        if self._tree.status(path) is None:
            for above in reversed(list(lineage(path))):
                directory, name = self._tree.entry(above)
                with suppress(FileExistsError):
                    os.mkdir(name, dir_fd=directory)

    def _create(self, path: bytes) -> int:
        directory, name = self._tree.entry(path)
        return os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=directory)

    def _fill(self, descriptor: int, file: File, contents: Contents, path: bytes) -> bool:
        """Returns whether all of its bytes could be had."""
        is_whole = True
        os.ftruncate(descriptor, contents.size)
        old = min(file.seen.size if file.seen else 0, contents.size)
        parts, reached = list(contents.written), 0
        for start, end in sorted([*contents.written, *contents.holes, (contents.size,) * 2]):
            parts.append((reached, min(start, old)))
            reached = end
        for start, end in parts:
            try:
                for offset, length in host.chunks(start, end):
                    data = _read(contents, offset, length)
                    host.write_sparsely(descriptor, data, offset)
            except _Gone:
                is_whole = False
                self._note(
                    path,
                    f"saved in partial/, with zeros for bytes {offset} to {end}: the command did "
                    "not write them, and someone else has changed the file",
                )
        return is_whole

    def _give_attributes(self, place: bytes, file: File) -> None:
        """As far as this filesystem takes them: the bytes matter more."""
        mode = stat.S_IMODE(file.seen.mode) if file.seen and file.mode is None else file.mode
        owner = file.seen or file
        with self._tree.handle(place) as handle:
            with suppress(OSError):
                attributes.give(handle, Attributes(uid=owner.uid, gid=owner.gid))
            with suppress(OSError):
                attributes.give(handle, Attributes(xattrs=file.xattrs))
            found = host.status(handle)
            if mode is not None and (found.uid, found.gid) != (owner.uid, owner.gid):
                mode &= ~(stat.S_ISUID | stat.S_ISGID)
            with suppress(OSError):
                attributes.give(handle, Attributes(mode, None, None, file.atime_ns, file.mtime_ns))


class _Gone(Exception):
    pass


def _read(contents: Contents, offset: int, length: int) -> bytes:
    try:
        return contents.read(offset, length)
    except OSError:
        raise _Gone from None

"""Branches from Python."""

import builtins
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, NamedTuple

from txfs.client import protocol
from txfs.client.location import inner_root, join, locate
from txfs.client.protocol import options, selection
from txfs.client.transactions import AnyPath, Patterns, path_from_root


class Branch(NamedTuple):
    """A writable tree that was forked from a mount."""

    name: str
    uid: int  # its owner
    created: datetime
    bytes: int  # the space that it holds
    path: Path


class BranchChange(NamedTuple):
    """A `Change` that a merge would bring."""

    change: Literal["A", "M", "D", "R"]
    path: str
    type: Literal["file", "directory", "symlink", "special"]
    old_path: str | None = None
    patch: str | None = None
    conflict: str | None = None  # why it cannot be merged as it is


class Branches:
    """The branches of the mount that holds `dir`."""

    def __init__(self, dir: AnyPath) -> None:
        location = locate(os.fsdecode(dir))
        self._location = location
        self._mount = location.mount.point
        self._directory = join(location.root, location.file_path())

    def create(self, name: str, *, snapshot: str | None = None) -> Path:
        """Fork what is committed now, or a snapshot, and return the root of the new tree."""
        origin = [] if snapshot is None else ["--from", snapshot]
        protocol.send(self._mount, "branch", "create", *origin, "--", name)
        return self._path(name)

    def delete(self, name: str) -> None:
        """Drop a branch, with whatever of it has not been merged."""
        protocol.send(self._mount, "branch", "delete", "--", name)

    def list(self) -> builtins.list[Branch]:
        """The branches that this user may see."""
        return [
            Branch(
                entry["name"],
                entry["uid"],
                datetime.fromtimestamp(entry["created"], UTC),
                entry["bytes"],
                self._path(entry["name"]),
            )
            for entry in protocol.ask(self._mount, "branch", "list")["branches"]
        ]

    def diff(
        self,
        name: str,
        *paths: AnyPath,
        patch: bool = False,
        only: Patterns = (),
        exclude: Patterns = (),
    ) -> builtins.list[BranchChange]:
        """What a merge would bring, to the whole mount or to `paths`, sorted by path."""
        words = [*options(patch=patch), *selection(only, exclude), "--", name]
        words += (path_from_root(self._location.root, self._directory, path) for path in paths)
        entries = protocol.ask(self._mount, "branch", "diff", *words)["changes"]
        return [BranchChange._make(map(entry.get, BranchChange._fields)) for entry in entries]

    def merge(
        self,
        name: str,
        *,
        prefer: Literal["branch", "mount"] | None = None,
        only: Patterns = (),
        exclude: Patterns = (),
        delete: bool = False,
    ) -> None:
        """Bring a branch's changes to the mount, in one transaction.

        Where both sides changed a path, `prefer` says which wins. Without it, nothing is merged,
        and the ConflictError has every such path in `conflicts`.
        """
        words = [*options(prefer=prefer, delete=bool(delete)), *selection(only, exclude)]
        protocol.send(self._mount, "branch", "merge", *words, "--", name)

    def _path(self, name: str) -> Path:
        inner = inner_root(name)
        return Path(self._location.reach(inner) or self._mount + inner)

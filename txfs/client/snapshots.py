"""Snapshots and dumps from Python."""

import builtins
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO, NamedTuple

from txfs.client import protocol
from txfs.client.location import join, locate
from txfs.client.protocol import Control, options, selection
from txfs.client.transactions import AnyPath, Change, Patterns, changes, path_from_root


class Snapshot(NamedTuple):
    """A named, read-only state of a mount."""

    name: str
    created: datetime
    bytes: int  # what deleting it would free
    path: Path


class Snapshots:
    """The snapshots of the mount that holds `dir`."""

    def __init__(self, dir: AnyPath) -> None:
        location = locate(os.fsdecode(dir))
        self._mount = location.mount.point
        self._root = location.root
        self._directory = join(location.root, location.file_path())

    def create(self, name: str) -> Path:
        """Keep what is committed now, and return the root of its read-only tree."""
        protocol.send(self._mount, "snapshot", "create", "--", name)
        return self._path(name)

    def delete(self, name: str) -> None:
        """Forget a snapshot, and free what only it held."""
        protocol.send(self._mount, "snapshot", "delete", "--", name)

    def list(self) -> builtins.list[Snapshot]:
        """All snapshots, oldest first."""
        return [
            Snapshot(
                entry["name"],
                datetime.fromtimestamp(entry["created"], UTC),
                entry["bytes"],
                self._path(entry["name"]),
            )
            for entry in protocol.ask(self._mount, "snapshot", "list")["snapshots"]
        ]

    def diff(
        self,
        old: str,
        new: str | None = None,
        *,
        patch: bool = False,
        only: Patterns = (),
        exclude: Patterns = (),
    ) -> builtins.list[Change]:
        """What changed from one snapshot to another, or to the present, sorted by path."""
        words = [*options(patch=patch), *selection(only, exclude), "--", old]
        words += [] if new is None else [new]
        return changes(protocol.ask(self._mount, "snapshot", "diff", *words)["changes"])

    def restore(self, name: str, path: AnyPath | None = None) -> None:
        """In one transaction, bring back the whole mount, or only `path`, from a snapshot."""
        paths = [] if path is None else [path_from_root(self._root, self._directory, path)]
        protocol.send(self._root, "snapshot", "restore", "--", name, *paths)

    def dump(self, name: str, output: BinaryIO, *, since: str | None = None) -> None:
        """Write a backup for `txfs load`: in full, or what changed since an older snapshot."""
        with Control(self._mount) as handle:
            handle.ask("dump", *options(since=since), "--", name)
            for chunk in handle.stream():
                rest = memoryview(chunk)
                while rest:  # an unbuffered file may take less than it is given
                    rest = rest[output.write(rest) :]

    def _path(self, name: str) -> Path:
        return Path(self._mount, ".txfs", "snapshots", name)

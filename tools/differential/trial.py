"""One seed's run. Copies of the host's tree stand for commits, savepoints and snapshots."""

import errno
import os
import shutil
import subprocess
from collections import Counter
from pathlib import Path
from random import Random

from tools.differential.calls import Side
from tools.differential.choices import Chooser, abridged
from tools.differential.daemon import Daemon
from tools.differential.trees import MismatchError, require_same
from txfs.client import protocol

MOUNT_OPTIONS = (
    "cache_size=1M,safe_size=64K",
    "cache_size=1M,safe_size=256K,safe_records=pages,concurrency=locking",
    "cache_size=4M,safe_size=1M",
    "defaults",
)
_EVENT_RATE = 0.06
_PLAIN_EVENTS = {"begin": 30, "compare": 3, "remount": 1, "kill": 1, "snapshot": 3, "restore": 2}
_TRANSACTION_EVENTS = {
    **{"commit": 14, "abort": 4, "savepoint": 10, "rollback": 10, "compare": 4, "append": 8},
    **{"put": 4, "restore": 1, "kill": 0.5, "prepare": 0.5},
}
_WATCHED = 3


class Trial:
    def __init__(self, directory: Path, seed: int, options: str | None = None) -> None:
        self.options = options or MOUNT_OPTIONS[seed % len(MOUNT_OPTIONS)]
        self.history: list[str] = []
        self.counts: Counter[str] = Counter()
        self._directory = directory
        self._random = Random(seed)
        self._daemon = Daemon(directory, self.options)
        self._host, self._txfs = Side(directory / "host"), Side(self._daemon.path)
        self._watchers = Side(self._host.root), Side(self._daemon.path)
        """Plain readers that keep files open and cached while a transaction runs."""
        self._chooser = Chooser(self._random, self._host)
        self._may_map = True
        self._appended = False
        self._savepoints: list[str] = []
        self._snapshots: list[str] = []

    def run(self, steps: int) -> None:
        self._host.root.mkdir()
        self._host.root.chmod(0o755)
        try:
            self._daemon.start()
            for _ in range(steps):
                self._step()
            if self._in_transaction:
                self._commit()
            self._remount()
            self._daemon.stop()
            self._daemon.check()
        finally:
            self._daemon.kill()
            self._close()

    @property
    def _in_transaction(self) -> bool:
        return self._txfs.root != self._daemon.path

    def _step(self) -> None:
        if self._random.random() < _EVENT_RATE:
            events = _TRANSACTION_EVENTS if self._in_transaction else _PLAIN_EVENTS
            [event] = self._random.choices(list(events), list(events.values()))
            self.history.append(event)
            self.counts[event] += 1
            getattr(self, f"_{event}")()
        else:
            name, arguments = self._chooser.call(self._may_map)
            self._both((self._host, self._txfs), name, *arguments)
            self.counts["calls"] += 1

    def _both(self, sides: tuple[Side, Side], name: str, *arguments: object) -> None:
        compare_call(sides, name, arguments, self.history)

    def _send(self, *words: str | bytes) -> None:
        self.history.append("  ctl " + " ".join(map(_brief, words)))
        protocol.send(str(self._txfs.root), *words)

    # The model

    def _keep(self, name: str) -> None:
        _copy(self._host.root, self._directory / name)

    def _return_to(self, name: str) -> None:
        self._close()
        _copy(self._directory / name, self._host.root)

    def _close(self) -> None:
        for side in (self._host, self._txfs, *self._watchers):
            _outcome(side, "close_all", ())

    def _compare(self) -> None:
        require_same(self._host.root, self._txfs.root)
        if self._in_transaction:
            require_same(self._directory / "committed", self._daemon.path)
        if self._snapshots:
            name = self._random.choice(self._snapshots)
            require_same(self._directory / name, self._daemon.path / ".txfs/snapshots" / name)

    # Transactions

    def _begin(self) -> None:
        self._close()
        self._keep("committed")
        self._appended = False
        for slot in range(_WATCHED):
            self._both(self._watchers, "open", slot, self._chooser.path(1), os.O_RDONLY)
            if slot in self._watchers[0].files:
                self._both(self._watchers, "mmap", slot, False)
        self._watch()
        self._may_map = self._random.random() < 0.8
        granularity = "page" if self._may_map else "byte"
        durability = self._random.choice(("full", "relaxed"))
        self._send("begin", "t", "--granularity", granularity, "--durability", durability)
        self._txfs.root = self._daemon.path / ".txfs/tx/t"

    def _watch(self) -> None:
        host = self._watchers[0]
        # A deleted file keeps what its readers could see, not the transaction's last writes.
        for slot in [slot for slot in host.files if host.fstat(slot).links]:
            self._both(self._watchers, "fstat", slot)
            self._both(self._watchers, "pread", slot, 0, 1 << 22)
            if slot in host.maps:
                self._both(self._watchers, "load", slot, 0, 1 << 22)

    def _ended(self) -> None:
        self._close()
        self._txfs.root, self._may_map, self._savepoints = self._daemon.path, True, []

    def _commit(self) -> None:
        self._send("commit")
        self._watch()
        self._ended()
        self._compare()

    def _abort(self) -> None:
        self._send("abort")
        self._ended()
        self._return_to("committed")
        self._compare()

    def _prepare(self) -> None:
        self._send("prepare")
        self._daemon.kill()
        self._close()
        self._daemon.start()
        # Where an append lands is open until the commit, so a prepared view does not show it.
        if not self._appended:
            self._compare()
        self._commit()

    def _savepoint(self) -> None:
        self._savepoints.append(name := f"savepoint{len(self._savepoints)}")
        self._send("savepoint", name)
        self._keep(name)

    def _rollback(self) -> None:
        if self._savepoints:
            del self._savepoints[self._random.randrange(len(self._savepoints)) + 1 :]
            self._send("rollback", self._savepoints[-1])
            self._return_to(self._savepoints[-1])
            if self._random.random() < 0.5:
                self._compare()

    def _append(self) -> None:
        self._appended = True
        self._write_by_command("ab", "append")

    def _put(self) -> None:
        self._write_by_command("wb", "commit_files", "put")

    def _write_by_command(self, mode: str, *command: str) -> None:
        path, data = self._chooser.path(1), self._chooser.data()
        if (self._host.root / path).is_file():
            self._send(*command, "./" + path, data)
            with (self._host.root / path).open(mode) as file:
                file.write(data)

    # The mount

    def _remount(self) -> None:
        self._close()
        self._daemon.stop()
        self._daemon.start()
        self._compare()

    def _kill(self) -> None:
        if not self._in_transaction:
            self._close()
        protocol.send(str(self._daemon.path), "sync")
        self._daemon.kill()
        if self._in_transaction:
            self._return_to("committed")
        self._ended()
        self._daemon.start()
        self._compare()

    def _snapshot(self) -> None:
        name = f"snapshot{self._random.randrange(3)}"
        if name in self._snapshots:
            self._send("snapshot", "delete", name)
            self._snapshots.remove(name)
        for slot in self._txfs.maps:
            self._txfs.msync(slot)
        self._send("snapshot", "create", name)
        self._snapshots.append(name)
        self._keep(name)

    def _restore(self) -> None:
        if self._snapshots:
            self._return_to(name := self._random.choice(self._snapshots))
            self._send("snapshot", "restore", name)
            self._compare()


def compare_call(
    sides: tuple[Side, Side], name: str, arguments: tuple[object, ...], history: list[str]
) -> None:
    history.append(f"{name}({', '.join(map(_brief, arguments))})")
    expected, actual = (_outcome(side, name, arguments) for side in sides)
    history[-1] += f" = {_brief(expected)}"
    if expected != actual:
        raise MismatchError(f"host {expected}\ntxfs {actual}")


def _outcome(side: Side, name: str, arguments: tuple[object, ...]) -> object:
    try:
        return getattr(side, name)(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno or 0]


def _brief(value: object) -> str:
    if isinstance(value, bytes) and len(value) > 8:
        return f"<{len(value)} bytes>"
    return abridged(repr(value))


def _copy(source: Path, destination: Path) -> None:
    shutil.rmtree(destination, ignore_errors=True)
    subprocess.run(["cp", "-a", source, destination], check=True)

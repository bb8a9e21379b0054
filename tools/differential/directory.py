"""One seed's run on an ordinary directory. A twin of it gets the same calls directly."""

import contextlib
import os
import stat
import subprocess
from collections import Counter
from pathlib import Path
from random import Random

from tools.differential.calls import Side
from tools.differential.choices import Chooser
from tools.differential.trees import MismatchError, exactly, require_same
from tools.differential.trial import compare_call
from txfs.cli.run import fork_daemon
from txfs.client import protocol
from txfs.client.inplace import DirectoryControl, DirectoryScope

_EVENT_RATE = 0.04
_EVENTS = {"savepoint": 3, "rollback": 2, "compare": 1, "diff": 1}
_COMMIT_RATE = 0.8
_DIRECT_RATE = 0.4
_DIRECT_CALLS = 30


class DirectoryTrial:
    options = "--in-place"

    def __init__(self, directory: Path, seed: int, real: Path) -> None:
        """`directory` gets the twin, and should be on ext4. `real` is new, on any filesystem."""
        self.history: list[str] = []
        self.counts: Counter[str] = Counter()
        self._directory = directory
        self._random = Random(seed)
        self._twin, self._real = Side(directory / "twin"), real
        self._other = Side(self._real)
        # Only its owner feels that a directory is read-only, so an ordinary user should run this.
        self._chooser = Chooser(self._random, self._twin, least_mode=0o500)
        self._savepoints: list[str] = []

    def run(self, steps: int) -> None:
        self._twin.root.mkdir()
        _copy(self._twin.root, self._real)
        with DirectoryControl(str(self._real), fork_daemon) as control:
            try:
                while self.counts["calls"] < steps:
                    if self._random.random() < _DIRECT_RATE:
                        self._change_directly()
                    self._script(control)
            finally:
                self._close()

    def _change_directly(self) -> None:
        """By way of a copy, since filesystems differ in what they make of some calls."""
        for _ in range(_DIRECT_CALLS):
            name, arguments = self._chooser.call(may_map=True)
            with contextlib.suppress(OSError):
                getattr(self._twin, name)(*arguments)
        self._close()
        self.history.append("direct changes")
        _copy(self._twin.root, self._real)

    def _script(self, control: DirectoryControl) -> None:
        self._keep("committed")
        before, self._savepoints = exactly(self._real), []
        self.history.append("begin")
        scope = DirectoryScope.begin(control.location, control, [])
        self._calls(Path(scope.view), self._random.choice((3, 20, 100)))
        ending = "commit" if self._random.random() < _COMMIT_RATE else "abort"
        self.history.append(ending)
        self.counts[ending] += 1
        if ending == "abort":
            scope.abort()
            self._return_to("committed")
            if (after := exactly(self._real)) != before:
                changed = {path for path, _ in before.items() ^ after.items()}
                raise MismatchError(f"an aborted transaction has changed {changed}")
        else:
            control.send("commit", scope.name)
        require_same(self._twin.root, self._real)

    def _calls(self, root: Path, count: int) -> None:
        self._other.root = root
        for _ in range(count):
            if self._random.random() < _EVENT_RATE:
                [event] = self._random.choices(list(_EVENTS), list(_EVENTS.values()))
                self.history.append(event)
                self.counts[event] += 1
                getattr(self, f"_{event}")()
            name, arguments = self._chooser.call(may_map=True)
            compare_call((self._twin, self._other), name, arguments, self.history)
            self.counts["calls"] += 1
        self._close()

    def _close(self) -> None:
        self._twin.close_all()
        self._other.close_all()

    def _compare(self) -> None:
        require_same(self._twin.root, self._other.root)

    def _diff(self) -> None:
        protocol.ask(str(self._other.root), "diff", "--patch")

    def _savepoint(self) -> None:
        self._savepoints.append(name := f"savepoint{len(self._savepoints)}")
        protocol.send(str(self._other.root), "savepoint", name)
        self._keep(name)

    def _rollback(self) -> None:
        if self._savepoints:
            self._close()
            protocol.send(str(self._other.root), "rollback", self._savepoints[-1])
            self._return_to(self._savepoints[-1])

    def _keep(self, name: str) -> None:
        _copy(self._twin.root, self._directory / name)

    def _return_to(self, name: str) -> None:
        _copy(self._directory / name, self._twin.root)


def remove(path: Path) -> None:
    """Also what is in read-only directories."""
    if stat.S_ISDIR(path.lstat().st_mode):
        path.chmod(0o700)
        for name in os.listdir(path):
            remove(path / name)
        path.rmdir()
    else:
        path.unlink()


def _copy(source: Path, destination: Path) -> None:
    if destination.exists():
        remove(destination)
    subprocess.run(["cp", "-a", source, destination], check=True)

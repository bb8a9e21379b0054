"""One real host: a daemon in its network namespace, with a cache of its own before the disk."""

import contextlib
import json
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path

from tools.history.doubts import Loss
from tools.history.search import Failure
from tools.hosts.mounts.namespaces import Namespace
from tools.loopback.caches import cached

PATIENCE = 60
CHECKOUT = Path(__file__).resolve().parents[3]


def wait_until(is_so: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not is_so():
        if time.monotonic() > deadline:
            raise Failure(f"waited in vain for {what}")
        time.sleep(0.05)


def _detach(point: Path) -> None:
    subprocess.run(["fusermount3", "-uzq", point], check=False)


class Machine:
    def __init__(
        self, index: int, home: Path, namespace: Namespace, closing: contextlib.ExitStack
    ) -> None:
        """`home` has the directory `disk`, with the store in it."""
        self.index = index
        self.namespace = namespace
        self.point, self.log = home / f"mnt{index}", home / f"log{index}"
        self.losses: list[Loss] = []
        self._cache = closing.enter_context(cached(home / "disk", home / f"cache{index}"))
        self._daemon: subprocess.Popen[bytes] | None = None
        self._number, self._seen = 0, 0
        self._noting = threading.Lock()
        self.point.mkdir()
        closing.callback(self.kill)

    def start(self, txfs: list[str], options: str) -> None:
        mount = "mount", "-f", str(self._cache / "store"), str(self.point), "-o", options
        with self.log.open("a") as log:
            command = ["setpriv", "--pdeathsig", "KILL", *self.namespace.prefix, *txfs, *mount]
            self._daemon = daemon = subprocess.Popen(command, cwd=CHECKOUT, stderr=log)
        wait_until(lambda: daemon.poll() is not None or self._is_mounted(), "a mount")
        if daemon.poll() is not None:
            raise Failure(f"host {self.index} cannot mount")

    def _is_mounted(self) -> bool:
        return self.point.stat().st_dev != self.point.parent.stat().st_dev

    def send(self, number: signal.Signals) -> None:
        if self._daemon:
            self._daemon.send_signal(number)

    def kill(self, began: int = 0) -> None:
        """`began` is for one that has had its signal already."""
        began = began or time.monotonic_ns()
        self.send(signal.SIGKILL)
        self._reap()
        self.losses.append(Loss(self.index, began, time.monotonic_ns()))

    def leave(self) -> None:
        self.look()
        self.send(signal.SIGTERM)
        if status := self._reap():
            raise Failure(f"host {self.index} has left with status {status}")

    def _reap(self) -> int:
        daemon, self._daemon = self._daemon, None
        status = daemon.wait(PATIENCE) if daemon else 0
        _detach(self.point)
        with self._noting:
            self._number = 0
        return status

    def look(self) -> bool:
        """Notes a loss if it has been given a new number. Returns whether it is the coordinator."""
        daemon, began = self._daemon, time.monotonic_ns()
        # Were it open here, any new child would have to close it, and hang if the daemon is paused.
        cat = subprocess.run(["cat", self.point / ".txfs/status"], capture_output=True, check=False)
        if cat.returncode:
            return False
        status = json.loads(cat.stdout)
        number = status["cluster"]["host"]
        with self._noting:
            if daemon and daemon is self._daemon and number >= self._number:
                if self._number and number != self._number:
                    self.losses.append(Loss(self.index, self._seen, time.monotonic_ns()))
                self._number, self._seen = number, began
        return any(host["host"] == number and host["coordinator"] for host in status["hosts"])

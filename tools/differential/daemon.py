"""A daemon that is a child of this process, so that it ends with the process group."""

import subprocess
import sys
import time
from pathlib import Path

from tools.differential.trees import MismatchError

_TXFS = (sys.executable, "-m", "txfs")
_PATIENCE = 60


class Daemon:
    def __init__(self, directory: Path, options: str) -> None:
        self.store, self.path, self._log = (directory / name for name in ("store", "mnt", "log"))
        self._options = options
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                [*_TXFS, "mount", "-f", self.store, self.path, "-o", self._options], stderr=log
            )
        deadline = time.monotonic() + _PATIENCE
        while not (self.path / ".txfs").exists():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise MismatchError(f"cannot mount: {self._log.read_text()}")
            time.sleep(0.02)

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            if status := self._process.wait(_PATIENCE):
                raise MismatchError(f"the daemon exited with {status}: {self._log.read_text()}")
            self._process = None

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None
            subprocess.run(["fusermount3", "-uzq", self.path], check=False)

    def check(self) -> None:
        """Requires a clean store, and a log without complaints."""
        result = subprocess.run([*_TXFS, "check", self.store], capture_output=True, text=True)
        if result.returncode:
            raise MismatchError(f"check: {result.stdout}{result.stderr}")
        if " ERROR " in (log := self._log.read_text()):
            raise MismatchError(log)

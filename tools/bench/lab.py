"""The place where benchmarks run. It owns every directory, process and mount that they make."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from tools.bench import host
from tools.bench.sizes import Sizes

T = TypeVar("T")
Process = subprocess.Popen[bytes]

CHECKOUT = Path(__file__).resolve().parents[2]
_HUNG_SECONDS_PER_ROUND = 900
_LAUNCHER = "import sys\nfrom txfs.cli.main import main\nsys.exit(main())\n"


class BenchError(Exception):
    """A benchmark could not measure what it is meant to."""


class Lab:
    def __init__(self, root: Path, sizes: Sizes, stores: Path | None) -> None:
        self.sizes = sizes
        self.rounds = 1
        self.missing: dict[str, str] = {}
        self.stores = stores or root / "stores"
        self.root = root
        self._work = root / "work"
        self._numbers = itertools.count()
        self._processes: list[Process] = []
        # The command of this checkout, started as an installed one is: a script, with bytecode.
        (root / "launcher.py").write_text(_LAUNCHER)
        self.txfs = [sys.executable, str(root / "launcher.py")]
        self.environment = {
            # An inherited GIT_DIR would send the git peer's commits to someone's repository.
            **{name: value for name, value in os.environ.items() if not name.startswith("GIT_")},
            "GIT_CONFIG_GLOBAL": os.devnull,
            "GIT_CONFIG_SYSTEM": os.devnull,
            "PATH": os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"]),
            "PYTHONPATH": str(CHECKOUT),
            "PYTHONPYCACHEPREFIX": os.environ.get("PYTHONPYCACHEPREFIX") or str(root / "bytecode"),
            "PYTHONDONTWRITEBYTECODE": "",
        }

    @contextlib.contextmanager
    def session(self, rounds: int) -> Iterator[None]:
        """Around one benchmark. Nothing that it made is left afterwards, except built stores."""
        self.rounds, self.missing = rounds, {}
        self._work.mkdir()
        # Only a daemon's death frees a process that waits for its answer.
        watchdog = threading.Timer(_HUNG_SECONDS_PER_ROUND * rounds, self._kill_all)
        watchdog.daemon = True
        try:
            watchdog.start()
            yield
        finally:
            with _uninterrupted():
                watchdog.cancel()
                self.sweep(self._work)

    def turns(self, entrants: Sequence[T]) -> Iterator[T]:
        """Each entrant once a round. Another goes first each time, and none inherits dirty data."""
        for number in range(self.rounds):
            first = number % len(entrants)
            for entrant in [*entrants[first:], *entrants[:first]]:
                host.flush(self.root)
                yield entrant

    def directory(self) -> Path:
        path = self._work / f"{next(self._numbers):04}"
        path.mkdir()
        return path

    def has(self, peer: str, program: str, package: str) -> bool:
        if shutil.which(program, path=self.environment["PATH"]):
            return True
        self.missing[peer] = f"sudo apt install {package}"
        return False

    def start(self, *command: str | Path, log: Path, answers: bool = False) -> Process:
        """Starts a daemon, out of the reach of Ctrl-C so that `sweep` decides how it ends."""
        with open(log, "ab") as output:
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE if answers else output,
                stderr=output,
                env=self.environment,
                start_new_session=True,
            )
        self._processes.append(process)
        return process

    def run(self, *command: str | Path, cwd: Path | None = None) -> None:
        done = subprocess.run(
            command, cwd=cwd, env=self.environment, stdin=subprocess.DEVNULL, capture_output=True
        )
        if done.returncode:
            said = (done.stderr or done.stdout).decode(errors="replace").strip()
            raise BenchError(f"{' '.join(map(str, command))} exited with {done.returncode}: {said}")

    def _kill_all(self) -> None:
        for process in self._processes:
            process.kill()

    def sweep(self, directory: Path) -> None:
        self._kill_all()
        while self._processes:
            self._processes.pop().communicate()
        for point, _ in reversed(host.mounts()):
            if point.is_relative_to(directory):
                self.run("fusermount3", "-uz", point)
        shutil.rmtree(directory)


@contextlib.contextmanager
def opened(parent: Path, sizes: Sizes, stores: Path | None) -> Iterator[Lab]:
    root = Path(tempfile.mkdtemp(prefix="txfs-bench-", dir=parent)).resolve()
    lab = Lab(root, sizes, stores)
    try:
        yield lab
    finally:
        with _uninterrupted():
            lab.sweep(root)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Puts off Ctrl-C until the end. Children inherit the mask, so they finish too."""
    pending: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pending.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if pending:
        raise KeyboardInterrupt

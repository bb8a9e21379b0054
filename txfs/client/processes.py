"""`Transaction.run`: a subprocess for which the view covers the mount, as under `txfs run`."""

import errno
import os
import re
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from txfs.client import binding
from txfs.client.location import join
from txfs.client.scope import Scope, environment_for
from txfs.errors import TxfsError, describe
from txfs.text import decode, encode

_Word = str | bytes | os.PathLike[str] | os.PathLike[bytes]


class Command:
    """One run of a program in a transaction."""

    def __init__(self, scope: Scope, directory: str, savepoints: Sequence[str]) -> None:
        self._scope = scope
        self._tree = scope.location.place
        self._directory = join(self._tree, directory)
        self._variables = environment_for(scope, savepoints)
        self._starting = threading.Lock()
        self._process: subprocess.Popen[Any] | None = None
        self._killed = False

    def run(
        self,
        args: _Word | Sequence[_Word],
        *,
        input: str | bytes | None = None,
        capture_output: bool = False,
        timeout: float | None = None,
        check: bool = False,
        **options: Any,
    ) -> subprocess.CompletedProcess[Any]:
        """As `subprocess.run`, which would not let another thread kill the process."""
        piped = ["stdin"] * (input is not None) + ["stdout", "stderr"] * bool(capture_output)
        for stream in piped:
            if options.get(stream) is not None:
                raise ValueError(f"{stream} cannot be given together with input or capture_output")
            options[stream] = subprocess.PIPE
        with self._starting:
            if self._killed:
                raise TxfsError(errno.ECANCELED)
            process = self._process = self._start(args, **options)
        with process:
            try:
                output = process.communicate(input, timeout)
            except BaseException:
                process.kill()
                raise
        result = subprocess.CompletedProcess(args, process.returncode, *output)
        if check:
            result.check_returncode()
        return result

    def kill(self) -> None:
        """From any thread. If the program has not started yet, it never will."""
        with self._starting:
            self._killed = True
            if self._process is not None:
                self._process.kill()
                self._process.wait()

    def _start(
        self,
        args: _Word | Sequence[_Word],
        *,
        cwd: _Word | None = None,
        env: Mapping[Any, Any] | None = None,
        preexec_fn: Callable[[], object] | None = None,
        **options: Any,
    ) -> subprocess.Popen[Any]:
        if isinstance(args, str | bytes | os.PathLike):
            words: str | list[str] = self._inside(args)
        else:
            words = [*map(self._inside, args)]
        directory = os.path.join(self._directory, self._inside(cwd)) if cwd else self._directory
        given = os.environ if env is None else env
        environment = {os.fsdecode(key): self._inside(value) for key, value in given.items()}
        environment |= {"PWD": directory, **self._variables}
        # subprocess says only that `enter` has failed, so the child leaves the reason here.
        with open(os.memfd_create("txfs-refusal"), "r+b", buffering=0) as refusal:

            def enter() -> None:
                try:
                    binding.enter_transaction(self._scope.location, self._scope.name)
                    os.chdir(directory)
                except OSError as error:
                    refusal.write(encode(f"{error.errno} {describe(error)}"))
                    raise
                if preexec_fn is not None:
                    preexec_fn()

            try:
                return subprocess.Popen(words, env=environment, preexec_fn=enter, **options)
            except subprocess.SubprocessError:
                refusal.seek(0)
                code, _, reason = decode(refusal.read()).partition(" ")
                if not code:
                    raise
                remedy = "use subprocess.run(..., cwd=tx.path)"
                raise TxfsError(int(code), reason.replace(binding.REMEDY, remedy)) from None

    def _inside(self, word: _Word) -> str:
        """The view is hidden from the program, which finds the same files at the mount point."""
        view = re.escape(self._scope.view) + r"(?![\w.-])"
        return re.sub(view, lambda _: self._tree, os.fsdecode(word))

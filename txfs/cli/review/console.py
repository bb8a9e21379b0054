"""Questions and the pager."""

import contextlib
import io
import os
import select
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator
from typing import BinaryIO, cast

_LONGEST_ANSWER = 1 << 16


class Console:
    """Where answers come from: standard input, or the terminal once that is used up.

    The command may have used it up, as in `cat script | txfs run --ask sh`.
    """

    def __init__(self) -> None:
        self._input: BinaryIO = sys.stdin.buffer
        if not self._input.isatty() and sys.stderr.isatty() and _is_used_up(self._input):
            self._turn_to_terminal()
        self.is_terminal = self._input.isatty()
        self.is_gone = False  # the terminal has been closed

    def ask(self, question: str) -> str | None:
        """The answer, or None if there will be none: after Ctrl-D, Ctrl-C or a hang-up."""
        try:
            print(question, end="", file=sys.stderr, flush=True)
            line = self._input.readline(_LONGEST_ANSWER)
            echoed = self._input.isatty()
            if not line and not echoed and self._turn_to_terminal():
                line = self._input.readline(_LONGEST_ANSWER)
        except (KeyboardInterrupt, OSError) as error:
            if not self.is_terminal:
                raise
            line, echoed = b"", False
            self.is_gone = isinstance(error, OSError)
        self.is_gone |= self.is_terminal and not self._input.isatty()
        if not (echoed and line.endswith(b"\n")):
            self.say("")
        # On a terminal, Ctrl-D in the middle of a line must not pass for Enter.
        is_whole = line.endswith(b"\n") if self.is_terminal else bool(line)
        return os.fsdecode(line).strip() if is_whole else None

    def say(self, text: str) -> None:
        with contextlib.suppress(OSError):  # the terminal has been closed
            print(text, file=sys.stderr, flush=True)

    def page(self, lines: Iterable[str]) -> None:
        """Show `lines` in the user's pager, or print them if there is none."""
        text = "".join(line + "\n" for line in lines)
        can_draw = os.environ.get("TERM", "dumb") != "dumb"
        command = os.environ.get("PAGER", "less" if can_draw and shutil.which("less") else "")
        if command and sys.stdout.isatty():
            with _keys_left_to_the_pager():
                status = subprocess.run(
                    command,
                    shell=True,
                    input=text.encode(sys.stdout.encoding, "backslashreplace"),
                    env={"LESS": "FRX", **os.environ},
                ).returncode
            if status not in (126, 127):  # with which the shell says that it could not start
                return
        print(text, end="", flush=True)

    def _turn_to_terminal(self) -> bool:
        try:
            self._input = open("/dev/tty", "rb")  # noqa: SIM115
        except OSError:
            return False
        return True


def _is_used_up(stream: BinaryIO) -> bool:
    return (
        bool(select.select([stream], [], [], 0)[0]) and not cast(io.BufferedReader, stream).peek()
    )


@contextlib.contextmanager
def _keys_left_to_the_pager() -> Iterator[None]:
    keys = signal.SIGINT, signal.SIGQUIT
    handlers = {number: signal.signal(number, lambda *_: None) for number in keys}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)

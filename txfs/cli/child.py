"""Starts the command of `txfs run`, passes signals on to it, and waits for its end."""

from __future__ import annotations

import errno
import os
import sys
import time

from txfs.cli.descendants import GRACE_SECONDS, Descendants
from txfs.cli.terminal import complain
from txfs.client.binding import adopt_orphans, signal_on_parent_death
from txfs.errors import describe
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    import signal
    from collections.abc import Callable
    from contextlib import AbstractContextManager
    from typing import NoReturn
else:
    import _signal as signal  # `signal` adds only enums, which are slow to import

_STOPPING = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM}
_AWAITED = _STOPPING | {signal.SIGUSR1, signal.SIGUSR2, signal.SIGCHLD}
_SI_KERNEL = 0x80
_COMMIT_SECONDS = 1.0
_NOTICE_SECONDS = 1.0  # of waiting for descendants, before a person at a terminal is told why


class Child:
    """One run of a command, and of whatever it starts."""

    def __init__(self, limit: float | None, linger: float) -> None:
        """The command gets `limit` seconds. Descendants get `linger` more, within that limit."""
        self.status = 0  # as a shell reports it
        self.interrupted_by: int | None = None  # a signal to stop: the command must not run again
        self.timed_out = False
        self.descendants = Descendants()
        self._deadline = float("inf") if limit is None else time.monotonic() + limit
        self._linger = linger
        # Lingering ends this early, so that a command that has succeeded in time can still commit.
        self._last_moment = self._deadline - min(_COMMIT_SECONDS, (limit or 0) / 2)
        self._signal_came_late = False

    def run(
        self,
        command: list[str],
        environment: dict[str, str],
        enter: Callable[[], None],
        meanwhile: AbstractContextManager[None],
    ) -> None:
        """Run `command` in a process that first calls `enter`, and wait for it in `meanwhile`."""
        had_terminal = _has_terminal()
        # With the signals blocked from before the fork, none is lost and no handler is needed.
        previous_handler = signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
        try:
            adopt_orphans()
            pid = _start(command, environment, enter, previous_mask)
            with meanwhile:
                self._wait_for_command(pid)
                if had_terminal and _terminal_is_orphaned():
                    _take_terminal_back()
                if self.timed_out:
                    self.descendants.kill()
                elif self.descendants.remain():
                    self._wait_for_descendants()
        finally:
            signal.signal(signal.SIGCHLD, previous_handler)
            signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)

    def may_be_reviewed(self, by_a_person: bool) -> bool:
        """A person is asked even after a failure or their own Ctrl-C. A script is not."""
        if by_a_person:
            return not self.timed_out and self.interrupted_by not in (signal.SIGHUP, signal.SIGTERM)
        return not self.timed_out and self.status == 0

    def _wait_for_command(self, pid: int) -> None:
        self.descendants.expect(pid)
        deadline = self._deadline
        while (status := self.descendants.status_of(pid)) is None:
            received = _next_signal(deadline)
            if received is None:
                self.descendants.send(signal.SIGKILL if self.timed_out else signal.SIGTERM)
                self.timed_out = True
                deadline = time.monotonic() + GRACE_SECONDS
            elif (number := received.si_signo) != signal.SIGCHLD:
                if _asks_to_stop(number):
                    self.interrupted_by = number
                if self.descendants.status_of(pid) is not None:
                    # It came just after the command's end, so it is for those that are left.
                    self._signal_came_late = _asks_to_stop(number)
                # The terminal sends its keys' signals to the whole group, so the child has those.
                elif received.si_code != _SI_KERNEL or number == signal.SIGHUP:
                    os.kill(pid, number)
        self.status = status

    def _wait_for_descendants(self) -> None:
        started = time.monotonic()
        if self.interrupted_by is not None and (self.status or self._signal_came_late):
            self._pass_on(self.interrupted_by)
            return
        linger = min(self._linger, self._last_moment - started)
        if sys.stderr.isatty() and linger > _NOTICE_SECONDS:
            if self._wait_until(started + _NOTICE_SECONDS):
                return
            names = self.descendants.names()
            complain(f"waiting up to {round(linger, 1):g} s for {names}; Ctrl-C aborts")
        self._wait_until(started + linger)

    def _wait_until(self, patience: float) -> bool:
        """Returns False if `patience` ran out, and True if there is no more to wait for."""
        while self.descendants.remain():
            received = _next_signal(patience)
            if received is None:
                return False
            if _asks_to_stop(number := received.si_signo):
                self.interrupted_by = number
                self._pass_on(number)
                break
        return True

    def _pass_on(self, number: int) -> None:
        # They may stop in the middle of a file, so the command's success no longer counts.
        self.status = self.status or 128 + number
        self.descendants.send(number)
        self.descendants.wait(min(self._linger, GRACE_SECONDS))


def _start(
    command: list[str],
    environment: dict[str, str],
    enter: Callable[[], None],
    mask: set[int | signal.Signals],
) -> int:
    parent = os.getpid()
    if pid := os.fork():
        return pid
    status = 1
    try:
        _restore_signals(mask)
        enter()
        # Without us the transaction is gone, and all that is left are outside effects.
        signal_on_parent_death(signal.SIGTERM)
        if os.getppid() == parent:
            status = _become(command, environment)
    except OSError as error:
        # Our parent learns of a conflict from the daemon, and reports it or retries.
        if error.errno != errno.EDEADLK:
            complain(describe(error))
    finally:
        sys.stderr.flush()
        os._exit(status)


def inherited_environment() -> dict[str, str]:
    """The environment that we were started with."""
    environment = dict(os.environ)
    if "LC_CTYPE" in environment:
        # Python sets this for itself in the C locale, which would change how the command behaves.
        with open("/proc/self/environ", "rb") as file:
            original = (os.fsdecode(entry).partition("=") for entry in file.read().split(b"\0"))
        del environment["LC_CTYPE"]
        environment |= {key: value for key, _, value in original if key == "LC_CTYPE"}
    return environment


def _restore_signals(mask: set[int | signal.Signals]) -> None:
    for number in signal.SIGPIPE, signal.SIGXFSZ:  # Python ignores these, and exec keeps that
        signal.signal(number, signal.SIG_DFL)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _become(command: list[str], environment: dict[str, str]) -> int:
    """Execute `command`, or return the status that a shell gives when it cannot."""
    try:
        _execute(command, environment)
    except OSError as error:
        if error.errno == errno.EDEADLK:
            raise
        if error.errno == errno.ENOENT:
            complain(f"{show(command[0])}: command not found; for shell syntax, use sh -c '...'")
            return 127
        remedy = {errno.EACCES: "; is it executable?", errno.ENOEXEC: "; does it start with #!?"}
        complain(f"{show(command[0])}: {error.strerror}{remedy.get(error.errno or 0, '')}")
        return 126


def _execute(command: list[str], environment: dict[str, str]) -> NoReturn:
    """`os.execvpe`, which spends a millisecond on an import before it starts."""
    if "/" in command[0]:
        os.execve(command[0], command, environment)
    errors = []
    for directory in environment.get("PATH", os.defpath).split(":"):
        try:
            os.execve(os.path.join(directory, command[0]), command, environment)
        except OSError as error:
            errors.append(error)
    refusals = [error for error in errors if error.errno not in (errno.ENOENT, errno.ENOTDIR)]
    raise refusals[0] if refusals else errors[-1]


def _has_terminal() -> bool:
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        return False


def _terminal_is_orphaned() -> bool:
    """As an interactive shell leaves it that was killed before it could hand it back."""
    try:
        os.killpg(os.tcgetpgrp(0), 0)
    except OSError as error:
        return error.errno == errno.ESRCH
    return False


def _take_terminal_back() -> None:
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTOU])
    try:
        os.tcsetpgrp(0, os.getpgrp())
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _next_signal(deadline: float) -> signal.struct_siginfo | None:
    if deadline == float("inf"):
        return signal.sigwaitinfo(_AWAITED)
    received = signal.sigtimedwait(_AWAITED, max(0.0, deadline - time.monotonic()))
    # If we were stopped past the deadline, as by Ctrl-Z, CPython returns uninitialised memory.
    return received if time.monotonic() < deadline else None


def _asks_to_stop(number: int) -> bool:
    return number in _STOPPING and signal.getsignal(number) != signal.SIG_IGN

"""What the tests of the FUSE layer share."""

import contextlib
import os
import sys
import threading
import time
from pathlib import Path

import pytest

from tests.support.mounts import PATIENCE, wait_until

# Waits that only the test can end. A call that returns within PROMPT has not sat one out.
PATIENT = "lock_wait=100,read_wait=100,plain_wait=100"
PROMPT = 20


@contextlib.contextmanager
def fails_with(*codes):
    with pytest.raises(OSError) as caught:
        yield caught
    assert caught.value.errno in codes, caught.value


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY):
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        # Closing reports a failed write-back, which is not what any test is about.
        with contextlib.suppress(OSError):
            os.close(descriptor)


class Background(threading.Thread):
    """Runs a call that may wait."""

    def __init__(self, call, *arguments):
        super().__init__(daemon=True)
        self._call = lambda: call(*arguments)
        self._value = self._error = None
        self.start()

    def run(self):
        try:
            self._value = self._call()
        except BaseException as error:
            self._error = error

    def result(self, timeout=PROMPT):
        self.join(timeout)
        assert not self.is_alive(), f"still waiting after {timeout} s"
        if self._error:
            raise self._error
        return self._value


def promptly(call, *arguments):
    return Background(call, *arguments).result()


def wait_for_waiters(mount, count=1):
    """An operation leaves the queue for a moment when it is bounced, so this looks twice."""

    def settled():
        first = mount.status()["counters"]["waiters"]
        time.sleep(0.02)
        return first == mount.status()["counters"]["waiters"] == count

    wait_until(settled, 2 * PROMPT)


def wait_until_blocked(thread_id):
    """Returns once a thread is in uninterruptible sleep, as on a lock of the kernel's."""
    wait_until(lambda: "\nState:\tD" in Path(f"/proc/{thread_id}/status").read_text())


def python(mount, program, *arguments, **options):
    """Starts a Python program at the mount's root."""
    return mount.start(sys.executable, "-S", "-c", program, *map(str, arguments), **options)


def finish(process):
    """Requires that a process succeeds, and returns its output."""
    output, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, errors
    return output

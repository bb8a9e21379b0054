"""What the tests of concurrent transactions share."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor

from tests.support.mounts import PATIENCE, wait_until

PATIENT = f"read_wait={PATIENCE},plain_wait={PATIENCE}"
"""Options under which no wait ends just because the machine is busy."""


def fill(root, **files):
    for name, text in files.items():
        (root / name).write_text(text)


def pwrite(path, offset, data):
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.pwrite(descriptor, data, offset)
    finally:
        os.close(descriptor)


def pread(path, offset, length):
    with path.open("rb", buffering=0) as file:
        return os.pread(file.fileno(), length, offset)


def counter(mount, name):
    return mount.status()["counters"][name]


def await_waiters(mount, count):
    wait_until(lambda: counter(mount, "waiters") == count)


def race(mount, look, change):
    """Two transactions both `look`, and then both `change` and commit. Returns who committed."""
    views = [mount.begin(name) for name in ("t0", "t1")]
    for side, view in enumerate(views):
        look(view, side)

    def finish(side):
        try:
            change(views[side], side)
            mount.commit(views[side])
        except OSError as error:
            assert error.errno == errno.EDEADLK, error
            return False
        return True

    with ThreadPoolExecutor(2) as pool:
        return [side for side, committed in enumerate(pool.map(finish, (0, 1))) if committed]

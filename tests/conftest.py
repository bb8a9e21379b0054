"""Fixtures for every test that needs a real mount."""

import contextlib
import itertools
import shutil
import signal
import tempfile
import threading
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.support", "tests.txn.support")

from tests.support.mounts import PATIENCE, Mount, execute, mount_points  # noqa: E402
from tests.support.posix import Place  # noqa: E402
from txfs.compiled import is_compiled  # noqa: E402

_numbers = itertools.count()


def pytest_runtest_setup(item):
    if item.get_closest_marker("uncompiled") and is_compiled():
        pytest.skip("it runs on the uncompiled build")


@pytest.fixture(scope="session", autouse=True)
def signals_reach_children():
    """Under nohup or a shell's `&` these are ignored. Children inherit that, but not a handler."""
    for number in signal.SIGHUP, signal.SIGQUIT:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def scratch(monkeypatch):
    """An empty directory. Unlike `tmp_path`, other users can reach it."""
    directory = Path(tempfile.mkdtemp(prefix="txfs-test-")).resolve()
    directory.chmod(0o755)
    monkeypatch.setenv("TXFS_LOG", str(directory / "txfs.log"))
    yield directory
    for point in reversed(mount_points()):
        if point.is_relative_to(directory):
            execute("umount", "--lazy", point)
    shutil.rmtree(directory)


@pytest.fixture
def make_mount(scratch, request):
    """Call it with mount options to get a new `Mount`, which is checked when the test ends.

    `store` and `path` choose its places, and `mounted=False` leaves the mounting to the test.
    """
    mounts = []

    def make(options="", *, store=None, path=None, mounted=True):
        directory = scratch / f"mount{len(mounts)}"
        directory.mkdir()
        directory.chmod(0o755)
        mount = Mount(directory, options, store=store, path=path)
        mounts.append(mount)
        cleanup.callback(mount.close)
        if mounted:
            mount.mount()
        return mount

    def kill_daemons():
        for mount in mounts:
            mount.kill()

    # No signal frees a process from a daemon that has stopped answering, not even the one that
    # pytest-timeout sends. Only the daemon's death does.
    marker = request.node.get_closest_marker("timeout")
    limit = marker.args[0] if marker else float(request.config.getini("timeout"))
    watchdog = threading.Timer(limit + 5, kill_daemons)
    watchdog.daemon = True
    watchdog.start()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(watchdog.cancel)
        yield make


@pytest.fixture
def mount(make_mount):
    """A new, empty mount with the default options."""
    return make_mount()


@pytest.fixture(scope="module")
def _module_mount():
    """One mount for each module, since mounting costs more than most tests of POSIX do."""
    directory = Path(tempfile.mkdtemp(prefix="txfs-test-")).resolve()
    directory.chmod(0o755)
    mount = Mount(directory, "allow_other,dev,suid")
    try:
        mount.mount()
        yield mount
    finally:
        mount.close()
        shutil.rmtree(directory)


@pytest.fixture
def shared_mount(_module_mount):
    """A mount that the module's other tests use too."""
    # Only the daemon's death frees a process that waits for it.
    watchdog = threading.Timer(2 * PATIENCE + 5, _module_mount.kill)
    watchdog.daemon = True
    watchdog.start()
    if not _module_mount.is_served():
        _module_mount.remount()
    yield _module_mount
    watchdog.cancel()
    for name in _module_mount.transactions():
        _module_mount.abort(name)


@pytest.fixture
def home(shared_mount):
    """An empty directory on the shared mount."""
    directory = shared_mount.path / f"test{next(_numbers)}"
    directory.mkdir()
    directory.chmod(0o755)
    return directory


@pytest.fixture(params=["plain", "view"])
def place(request, shared_mount, home):
    """An empty directory, plain or in a view. What a test leaves in a view must then commit."""
    place = Place(shared_mount, home, request.param == "view")
    yield place
    place.settle()

"""One mount for each module, since mounting costs more than most of these tests."""

import itertools
import shutil
import tempfile
import threading
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.posix.support")

from tests.mounts import PATIENCE, Mount  # noqa: E402
from tests.posix.support import Place  # noqa: E402

_numbers = itertools.count()


@pytest.fixture(scope="module")
def _module_mount():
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

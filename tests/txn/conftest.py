"""Mounts under both concurrency modes, and threads for calls that are meant to wait."""

from concurrent.futures import ThreadPoolExecutor

import pytest


@pytest.fixture(params=["versions", "locking"])
def concurrency(request):
    return request.param


@pytest.fixture
def either(make_mount, concurrency):
    """Like `make_mount`, once for each mode."""
    return lambda options="", **more: make_mount(f"concurrency={concurrency},{options}", **more)


@pytest.fixture
def later():
    """Starts a call in a thread, and returns its future. The end of the mount frees the thread."""
    pool = ThreadPoolExecutor(16)
    yield pool.submit
    pool.shutdown(wait=False)

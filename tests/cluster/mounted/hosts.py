"""Real hosts on one store, with real etcd, each behind a cache of its own."""

import contextlib
import errno
import os
import shutil
import signal
import tempfile
import threading
from pathlib import Path

from tests.support.mounts import PATIENCE, Mount, execute, mount_points, txfs
from tools.loopback.caches import cached
from tools.loopback.etcd import EtcdCluster


class Cluster:
    def __init__(self, directory, stack, options, size):
        self.directory = directory
        self.etcd = stack.enter_context(EtcdCluster(directory / "etcd"))
        (directory / "disk").mkdir()
        self.store = directory / "disk" / "store"
        self.options = f"{self.etcd.options},safe_size=1M,{options}"
        self.hosts = []
        for name in "abc"[:size]:
            disk = stack.enter_context(cached(directory / "disk", directory / name / "disk"))
            host = Mount(directory / name, self.options, store=disk / "store")
            host.check_at_end = False
            stack.callback(host.close)
            self.hosts.append(host)

    def mount_all(self):
        for host in self.hosts:
            if not host.is_served():
                host.mount()

    def kill_all(self):
        for host in self.hosts:
            host.kill()

    @contextlib.contextmanager
    def guarded(self):
        """Only a daemon's death frees a process that waits for it."""
        watchdog = threading.Timer(2 * PATIENCE + 5, self.kill_all)
        watchdog.daemon = True
        watchdog.start()
        try:
            self.mount_all()
            yield self.hosts
        finally:
            watchdog.cancel()


@contextlib.contextmanager
def new_cluster(options="", size=3):
    directory = Path(tempfile.mkdtemp(prefix="txfs-test-")).resolve()
    try:
        with contextlib.ExitStack() as stack:
            cluster = Cluster(directory, stack, options, size)
            yield cluster
        txfs("check", cluster.store)
    finally:
        for point in reversed(mount_points()):
            if point.is_relative_to(directory):
                execute("umount", "--lazy", point)
        shutil.rmtree(directory)


@contextlib.contextmanager
def paused(host):
    """Start no process meanwhile if a file is open there: closing its copy would wait."""
    os.kill(pid := host.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def increment(host, *paths):
    """In one transaction, by reading and writing, and again after each conflict."""
    while True:
        view = host.begin()
        try:
            for path in paths:
                (view / path).write_text(str(int((view / path).read_text()) + 1))
            return host.commit(view)
        except OSError as error:
            with contextlib.suppress(OSError):
                host.abort(view)
            if error.errno != errno.EDEADLK:
                raise

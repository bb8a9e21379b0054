"""An ordinary directory to run commands on."""

import os
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path

import pytest

from tests.support.mounts import PATIENCE, environment, execute, mount_points, txfs
from txfs import Transaction
from txfs.client import inplace, protocol


class Project:
    """The directory, and the places outside it that txfs may use."""

    def __init__(self, home):
        self.path, self.temporary, self.state = (home / name for name in ("dir", "tmp", "state"))
        self.path.mkdir()
        self.temporary.mkdir()
        self.variables = {"TMPDIR": str(self.temporary), "XDG_STATE_HOME": str(self.state)}
        self._processes = []

    def txfs(self, *words, **options):
        variables = self.variables | options.pop("env", {})
        return txfs(*words, **{"cwd": self.path, "env": variables, **options})

    def run(self, script, *words, **options):
        return self.txfs("run", "--dir", ".", *words, "--", "sh", "-ec", script, **options)

    def shell(self, script, **options):
        return execute("sh", "-ec", script, **{"cwd": self.path, "env": self.variables, **options})

    def in_namespace(self, filesystem, script, *arguments):
        """Runs a script beside the directory, which is then a new filesystem of this type.

        The namespace gets a /dev/fuse of its own, so that the machine's keeps its mode.
        """
        mounting = "mount -t tmpfs none dir"
        if filesystem != "tmpfs":
            mounting = (
                f"truncate -s 300M dev/i; mkfs.{filesystem} -q dev/i; mount -o loop dev/i dir"
            )
        setup = f"""
            mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229
            mount --bind dev/fuse /dev/fuse; {mounting}
        """
        command = "unshare", "--mount", "sh", "-ec", setup + script, "-", *arguments
        return execute(*command, cwd=self.path.parent, umask=0o22)

    def start(self, *command, env=None, **options):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        options = {"cwd": self.path, "text": True, "start_new_session": True, **pipes, **options}
        variables = environment(**self.variables, **env or {})
        self._processes.append(subprocess.Popen(command, env=variables, **options))
        return self._processes[-1]

    def pause_in(self, before, after, *words):
        """A run that has done `before`, and does `after` once it is given a line."""
        script = f"{before}; echo paused; read line; {after}"
        process = self.start("txfs", "run", "--dir", ".", *words, "--", "sh", "-ec", script)
        assert process.stdout.readline() == "paused\n", process.communicate()
        return process

    def saved(self):
        return sorted(self.state.glob("txfs/saved/*"))

    def leftovers(self):
        mounts = [point for point in mount_points() if point.is_relative_to(self.temporary)]
        return mounts + os.listdir(self.temporary)

    def end_processes(self):
        for process in self._processes:
            with process:
                process.kill()


@pytest.fixture
def project(scratch, monkeypatch):
    project = Project(scratch)
    for name, value in project.variables.items():
        monkeypatch.setenv(name, value)
    yield project
    project.end_processes()
    assert project.leftovers() == []


@pytest.fixture(scope="module")
def _module_daemon():
    """Starting a daemon costs more than most tests do."""
    project = Project(Path(tempfile.mkdtemp(prefix="txfs-test-")).resolve())
    with pytest.MonkeyPatch.context() as patch:
        for name, value in project.variables.items():
            patch.setenv(name, value)
        control = inplace.DirectoryControl(str(project.path), inplace.launch_anew)
    with control:
        yield project, control
    assert project.leftovers() == []
    shutil.rmtree(project.path.parent)


@pytest.fixture
def served(_module_daemon):
    """An empty `Project`, whose `begin` gives one transaction after another."""
    project, control = _module_daemon
    begun = []

    def begin():
        scope = inplace.DirectoryScope.begin(control.location, control.duplicate(), [])
        begun.append(Transaction(scope, ""))
        return begun[-1]

    project.begin = begin
    # Only the daemon's death frees a process that waits for it.
    daemon = protocol.ask(control.location.tree, "status")["pid"]
    watchdog = threading.Timer(2 * PATIENCE, os.kill, (daemon, 9))
    watchdog.daemon = True
    watchdog.start()
    yield project
    for tx in begun:
        tx.abort()
    watchdog.cancel()
    project.shell(f"find . -mindepth 1 -delete; rm -rf {project.state}")

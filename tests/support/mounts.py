"""Real mounts for tests, made and ended through the command line."""

import contextlib
import json
import os
import re
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

from tests.support.preloaded import Preloaded

CHECKOUT = Path(__file__).resolve().parents[2]
PATIENCE = 60  # seconds that anything may take before a test calls it hung
_ROUTINE_LOG_LINE = re.compile(r"^\S+ \S+ INFO ")
_PRELOADED = Preloaded()


def environment(**extra):
    """The environment in which `txfs` and `python3` are the ones under test."""
    path = [str(CHECKOUT / "tests" / "bin"), os.path.dirname(sys.executable), os.environ["PATH"]]
    return {**os.environ, "PATH": os.pathsep.join(path), "PYTHONPATH": str(CHECKOUT), **extra}


def _process_options(options):
    text = {"encoding": "utf-8", "errors": "surrogateescape"} if options.pop("text", True) else {}
    return {
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "start_new_session": True,
        **text,
        **options,
        "env": environment(**options.get("env", {})),
    }


def execute(*command, check=True, input=None, timeout=PATIENCE, **options):
    """Run a command to its end. Output is captured, as text unless `text=False`."""
    if input is not None:
        options["stdin"] = subprocess.PIPE
    process = subprocess.Popen(command, **_process_options(options))
    try:
        stdout, stderr = process.communicate(input, timeout)
    except BaseException:
        _kill_group(process)
        raise
    if check and process.returncode != 0:
        raise AssertionError(f"{command} exited with {process.returncode}:\n{stdout}\n{stderr}")
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


def txfs(*arguments, **options):
    """Run the `txfs` command. The options are those of `execute`."""
    return execute("txfs", *arguments, **options)


def _txfs_quickly(*arguments):
    status, output = _PRELOADED.run(arguments, environment(), PATIENCE)
    assert status == 0, f"txfs {arguments} exited with {status}:\n{output}"


def wait_until(condition, timeout=PATIENCE):
    """Poll `condition` until it returns something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s: {condition}"
        time.sleep(0.01)
    return result


def has_exited(pid, timeout=0):
    """Whether a process, which need not be a child, ends within `timeout` seconds."""
    try:
        descriptor = os.pidfd_open(pid)
    except ProcessLookupError:
        return True
    try:
        poller = select.poll()
        poller.register(descriptor, select.POLLIN)
        return bool(poller.poll(timeout * 1000))
    finally:
        os.close(descriptor)


def mount_points():
    """Every mount point of this namespace, in the order of mounting."""
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    escaped = [line.split(b" ")[4] for line in lines]
    unescaped = [re.sub(rb"\\(\d{3})", lambda m: bytes([int(m[1], 8)]), path) for path in escaped]
    return [Path(os.fsdecode(path)) for path in unescaped]


def _kill_group(process):
    # Once the leader is reaped, its id may belong to someone else.
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def _name(transaction):
    return Path(transaction).name


class Mount:
    """A store, its mount point and its daemon. A transaction is given by its name or its view."""

    def __init__(self, directory, options="", *, store=None, path=None):
        self.store = Path(store or directory / "store")
        self.path = Path(path or directory / "mnt")
        self.log = directory / "daemon.log"
        self.options = options
        self.pid = None
        self.check_at_end = True  # a test that damages the store on purpose turns this off
        self._expected_log_lines = [_ROUTINE_LOG_LINE]
        self._processes = []

    # The daemon

    def mount(self):
        options = ["-o", self.options] if self.options else []
        _txfs_quickly("mount", self.store, self.path, "--log", self.log, *options)
        self.pid = self.status()["pid"]

    def unmount(self, force=False):
        _txfs_quickly("umount", self.path, *(["--force"] if force else []))
        self.pid = None

    def kill(self):
        """SIGKILL the daemon. This leaves a dead mount, which `remount` clears."""
        pid, self.pid = self.pid, None
        if pid is not None and not has_exited(pid):
            os.kill(pid, signal.SIGKILL)
            assert has_exited(pid, PATIENCE)

    def remount(self, options=None):
        """Mount again, after a clean unmount if the daemon is still there."""
        if self.is_served():
            self.unmount()
        if options is not None:
            self.options = options
        self.mount()

    def is_served(self):
        return self.pid is not None and not has_exited(self.pid)

    def check(self):
        """Require that the unmounted store is clean."""
        _txfs_quickly("check", self.store)

    def expect_log(self, pattern):
        """Allow log records that match. Any other record above INFO fails the test."""
        self._expected_log_lines.append(re.compile(pattern))

    # Control files, used directly so that tests of the daemon do not depend on the client

    def view(self, transaction):
        return self.path / ".txfs" / "tx" / _name(transaction)

    def ctl(self, request, tx=None):
        """Send one request and return its reply. A failure raises OSError with the reason."""
        root = self.path if tx is None else self.view(tx)
        descriptor = os.open(root / ".txfs" / "ctl", os.O_RDWR | os.O_CREAT)
        try:
            code = None
            try:
                os.write(descriptor, os.fsencode(request))
            except OSError as error:
                code = error.errno
            line = b""
            while not line.endswith(b"\n") and (chunk := os.read(descriptor, 1 << 16)):
                line += chunk
        finally:
            os.close(descriptor)
        reply = json.loads(line)
        assert reply.get("ok", True) == (code is None), reply
        if code is not None:
            failure = OSError(code, reply["error"])
            failure.reply = reply
            raise failure
        return reply

    def begin(self, *words):
        """Begin a transaction, as in `begin("t", "--read-only")`, and return its view."""
        return self.view(self.ctl(" ".join(["begin", *words]))["name"])

    def commit(self, transaction):
        return self.ctl(f"commit {_name(transaction)}")

    def commit_once_unmounted(self, transaction):
        """A namespace that another test has made keeps its copy of a mount for a while."""
        request = f"echo commit {_name(transaction)} > .txfs/ctl"
        wait_until(lambda: not self.shell(request, check=False).returncode)

    def abort(self, transaction):
        return self.ctl(f"abort {_name(transaction)}")

    def status(self, tx=None):
        root = self.path if tx is None else self.view(tx)
        return json.loads((root / ".txfs" / "status").read_bytes())

    def transactions(self):
        """The status of each open transaction, by name."""
        return {entry["name"]: entry for entry in self.status()["transactions"]}

    # Processes, which start at the mount's root unless given a `cwd`

    def txfs(self, *arguments, **options):
        return txfs(*arguments, **{"cwd": self.path, **options})

    def shell(self, script, **options):
        """Run a shell script outside any transaction."""
        return execute("sh", "-ec", script, **{"cwd": self.path, **options})

    def run(self, script, *run_options, **options):
        """Run a shell script under `txfs run`."""
        return self.txfs("run", *run_options, "--", "sh", "-ec", script, **options)

    def start(self, *command, **options):
        """Start a command in the background. Its process group is killed when the test ends."""
        process = subprocess.Popen(command, **_process_options({"cwd": self.path, **options}))
        self._processes.append(process)
        return process

    # The end of a test

    def close(self):
        """Unmount, then require a clean store and a log without surprises."""
        try:
            for process in self._processes:
                _kill_group(process)
            if self.is_served() and self.path in mount_points():
                self.unmount(force=True)
        finally:
            self.kill()
            if self.path in mount_points():
                execute("fusermount3", "-uz", self.path)
            for process in self._processes:
                with process:  # closes its pipes and reaps it
                    pass
        surprises = self._unexpected_log_records()
        assert not surprises, "the daemon logged:\n" + "".join(surprises)
        if self.check_at_end and self.store.exists():
            self.check()

    def _unexpected_log_records(self):
        text = self.log.read_text(errors="replace") if self.log.exists() else ""
        # A record starts with its date, and its further lines are indented.
        records = re.findall(r"^.+\n?(?:[ \t].*\n?)*", text, re.MULTILINE)
        return [
            record
            for record in records
            if not any(pattern.search(record) for pattern in self._expected_log_lines)
        ]

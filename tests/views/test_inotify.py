"""Watchers hear of commits, and the calls that tell them change nothing."""

import ctypes
import os
import signal
import socket
import struct
import sys
import urllib.request
from pathlib import Path

import pytest

from tests.support.mounts import execute, has_exited, wait_until
from tools.differential.trees import describe
from txfs.views.inotify import herald as script
from txfs.views.inotify.news import MOST_CHANGES, News

EVENTS = {0x2: "MODIFY", 0x4: "ATTRIB", 0x8: "CLOSE_WRITE", 0x40: "MOVED_FROM", 0x80: "MOVED_TO"}
EVENTS |= {0x100: "CREATE", 0x200: "DELETE", 0x400: "DELETE_SELF", 0x800: "MOVE_SELF"}
libc = ctypes.CDLL(None)


class Watcher:
    def __init__(self, mount, *paths):
        self.mount, self.descriptor = mount, libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        self.paths = {
            libc.inotify_add_watch(self.descriptor, bytes(mount.path / path), sum(EVENTS)): path
            for path in paths
        }
        assert -1 not in self.paths

    def events(self):
        """Everything about the commits so far, as lines such as `CREATE d/f`."""
        self.mount.ctl("sync --events")
        try:
            data, lines = os.read(self.descriptor, 1 << 20), set()
        except BlockingIOError:
            return set()
        while data:
            watch, mask, _, length = struct.unpack_from("iIII", data)
            name, data = os.fsdecode(data[16 : 16 + length].rstrip(b"\0")), data[16 + length :]
            path = os.path.normpath(os.path.join(self.paths[watch], name))
            lines |= {f"{word} {path}" for bit, word in EVENTS.items() if mask & bit}
        return lines


@pytest.fixture
def watch(mount):
    watchers = []
    mount.shell("mkdir -p d/e; echo old > f; echo old > d/e/g; cp /bin/sleep program")
    yield lambda *paths: watchers.append(Watcher(mount, *paths)) or watchers[-1]
    for watcher in watchers:
        os.close(watcher.descriptor)


def written(path):
    return {f"MODIFY {path}", f"CLOSE_WRITE {path}"}


CHANGES = {
    "echo new > n": {"CREATE n", *written("n")},
    "echo new >> d/e/g": written("d/e/g"),
    "echo new > n; mv n f": {"CREATE f", *written("f")},
    "chmod 600 f; setfattr -n user.a d": {"ATTRIB f", "ATTRIB d"},
    "rm f": {"DELETE f"},
    "mv f d/h": {"MOVED_FROM f", "MOVED_TO d/h", "ATTRIB d/h"},
    "ln -s f l; mkfifo p; mkdir m": {"CREATE l", "CREATE p", "CREATE m"},
    "rm -r d": {"DELETE d", "DELETE d/e", "DELETE d/e/g", "DELETE_SELF d", "DELETE_SELF d/e"},
    "mv d old; mkdir d": {"MOVED_FROM d", "MOVED_TO old", "MOVE_SELF d", "CREATE d"}
    | {"ATTRIB d", "ATTRIB old"},
    "touch n; rm n": set(),
}


@pytest.mark.parametrize("script", CHANGES)
def test_each_change_has_its_events_and_stays_as_committed(mount, watch, script):
    watcher = watch(".", "d", "d/e")
    view = mount.begin()
    execute("sh", "-ec", script, cwd=view)
    assert watcher.events() == set()
    mount.commit(view)
    mount.ctl("snapshot create after")
    assert watcher.events() == CHANGES[script]
    mount.ctl("snapshot create later")
    assert mount.ctl("snapshot diff after later")["changes"] == []
    assert describe(mount.path) == describe(mount.path / ".txfs/snapshots/after")


@pytest.mark.parametrize(
    "script",
    [
        "mv f f.bak; echo new > f",
        "mv f previous; ln -s new f",
        "rm -r d; mkdir d",
        "mv d old; mkdir -p d/e; echo new > d/e/g",
        "rm f; mkdir f",
    ],
)
def test_names_that_are_looked_up_before_they_are_announced_stay_right(mount, watch, script):
    watcher = watch(".", "d", "f")
    os.kill(herald := herald_of(mount, watcher), signal.SIGSTOP)
    mount.run(script)
    committed = describe(mount.path)
    os.kill(herald, signal.SIGCONT)
    assert watcher.events() & {"CREATE f", "CREATE d"}
    assert describe(mount.path) == committed
    (mount.path / "d/more").touch()


def test_a_process_in_a_moved_directory_never_has_its_old_path_again(mount, watch):
    watcher = watch(".")
    os.kill(herald := herald_of(mount, watcher), signal.SIGSTOP)
    sitting = mount.start("sleep", "60", cwd=mount.path / "d/e")
    mount.run("mv d moved")
    os.kill(herald, signal.SIGCONT)
    assert watcher.events() == {"DELETE d", "ATTRIB moved"}
    assert os.readlink(f"/proc/{sitting.pid}/cwd") == str(mount.path / "moved/e")


def test_an_abort_is_silent_and_commands_are_not(mount, watch):
    mount.ctl("snapshot create s")
    watcher = watch(".")
    mount.run("echo new > f; exit 1", check=False)
    assert watcher.events() == set()
    name = "new\nline \udcff"
    mount.ctl(f"commit_files put '{name}' text delete f")
    assert watcher.events() == {f"CREATE {name}", *written(name), "DELETE f"}
    mount.ctl("snapshot restore s")
    assert watcher.events() >= {f"DELETE {name}", "CREATE f"}


def test_a_watcher_of_one_file(mount, watch):
    watcher = watch("f")
    mount.run("echo new > f")
    assert watcher.events() == written("f")
    mount.run("echo new > n; mv n f")
    assert "DELETE_SELF f" in watcher.events()


def test_programs_that_use_what_is_announced_are_left_alone(mount, watch):
    watcher = watch(".")
    os.kill(herald := herald_of(mount, watcher), signal.SIGSTOP)
    mount.run("mkdir -p m/vol here; cp program new; echo >> program")
    execute("mount", "-t", "tmpfs", "none", mount.path / "m/vol")
    try:
        (mount.path / "m/vol/k").write_text("kept")
        running = mount.start("./new", "60")
        sitting = mount.start("sleep", "60", cwd=mount.path / "here")
        os.kill(herald, signal.SIGCONT)
        assert watcher.events() >= {"ATTRIB m", "ATTRIB here", "ATTRIB new", *written("program")}
        assert (mount.path / "m/vol/k").read_text() == "kept"
        assert os.readlink(f"/proc/{running.pid}/exe") == str(mount.path / "new")
        assert os.readlink(f"/proc/{sitting.pid}/cwd") == str(mount.path / "here")
    finally:
        execute("umount", mount.path / "m/vol")


def herald_of(mount, watcher):
    mount.ctl("commit_files put first text")
    assert watcher.events()
    children = []
    for thread in os.listdir(f"/proc/{mount.pid}/task"):
        with open(f"/proc/{mount.pid}/task/{thread}/children") as file:
            children += file.read().split()
    lines = {pid: Path(f"/proc/{pid}/cmdline").read_bytes() for pid in children}
    [herald] = [int(pid) for pid in lines if b"herald" in lines[pid]]
    return herald


def test_commits_do_not_wait_for_the_herald_which_ends_with_the_daemon(mount, watch):
    watcher = watch(".")
    os.kill(herald := herald_of(mount, watcher), signal.SIGSTOP)
    for number in range(50):
        mount.ctl(f"commit_files put n{number} text")
    os.kill(herald, signal.SIGCONT)
    assert {f"CREATE n{number}" for number in range(50)} <= watcher.events()
    mount.kill()
    assert has_exited(herald, 10)


def test_the_herald_does_nothing_on_another_filesystem(scratch):
    (scratch / "precious").touch()
    orders = f'["{scratch}", "0:0", "password", false]\n["unlink", ["precious"]]\n'
    assert execute(sys.executable, "-I", "-S", script.__file__, input=orders).stdout == "2\n"
    assert (scratch / "precious").exists()


def test_the_queue_is_bounded_and_then_says_that_everything_changed():
    news = News()
    for number in range(2 * MOST_CHANGES):
        news.name_changed((1, b"%d" % number), None)
    assert news.overflowed and not news.names


def test_a_development_server_reloads_and_sees_the_whole_commit(mount, scratch):
    (mount.path / "site").mkdir()
    for name in "left", "right":
        (mount.path / "site" / f"{name}.py").write_text("VERSION = 1\n")
    (mount.path / "site/app.py").write_text(APP.format(log=str(scratch / "loaded")))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = "--reload", "--fd", str(listener.fileno()), "--lifespan", "off"
        server = sys.executable, "-B", "-m", "uvicorn", "app:app", *options
        process = mount.start(*server, cwd=mount.path / "site", pass_fds=[listener.fileno()])
        assert "WatchFiles" in next(line for line in process.stderr if "reloader" in line)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def page():
            with opener.open(f"http://127.0.0.1:{listener.getsockname()[1]}", timeout=60) as reply:
                return reply.read()

        assert page() == b"1 1"
        mount.run("cd site; echo VERSION = 2 > left.py; sleep 1; echo VERSION = 2 > right.py")
        wait_until(lambda: page() == b"2 2")
    assert set((scratch / "loaded").read_text().splitlines()) == {"1 1", "2 2"}


APP = """
import left, right
BODY = f"{{left.VERSION}} {{right.VERSION}}"
print(BODY, file=open({log!r}, "a"), flush=True)

async def app(scope, receive, send):
    await send({{"type": "http.response.start", "status": 200}})
    await send({{"type": "http.response.body", "body": BODY.encode()}})
"""

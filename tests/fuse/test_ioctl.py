"""Commands through an ioctl."""

import errno
import fcntl
import json
import sys
import termios

from tests.support.mounts import execute
from tests.support.posix import USER, acting_as
from tests.support.waiting import fails_with, opened


def call(file, request, size=4096):
    """Returns the errno, or 0, and the text in the buffer."""
    buffer = bytearray(request.ljust(size, b"\0"))
    try:
        length = fcntl.ioctl(file, 0xC000_74F5 | size << 16, buffer)
    except OSError as error:
        return error.errno, bytes(buffer.partition(b"\0")[0])
    assert buffer[length] == 0
    return 0, bytes(buffer[:length])


def test_any_file_or_directory_takes_commands(mount):
    (mount.path / "f").write_text("old")
    with opened(mount.path) as root:
        assert call(root, b"begin t") == (0, b'{"ok": true, "name": "t"}\n')
    view = mount.view("t")
    with opened(view / "f") as file, opened(view) as directory:
        assert call(directory, b"append f +new")[0] == 0
        assert json.loads(call(file, b"diff")[1])["changes"][0]["path"] == "f"
        assert call(file, b"commit")[0] == 0
    assert (mount.path / "f").read_text() == "old+new"


def test_a_failure_gives_its_errno_and_its_reason(mount):
    with opened(mount.path) as root:
        code, reply = call(root, b"commit missing")
        assert code == errno.ENOENT and "missing" in json.loads(reply)["error"]
        assert call(root, b"begin abc", size=8)[0] == errno.E2BIG
        with fails_with(errno.ENOTTY):
            fcntl.ioctl(root, termios.TCGETS, bytes(64))
    assert mount.transactions() == {}


def test_long_requests_and_replies_go_in_parts(mount):
    request = b"commit_files put f " + b"x" * 10_000
    framed = b"length %d\n%b" % (len(request), request)
    with opened(mount.path) as root:
        for start in range(0, len(framed), 4095):
            assert call(root, framed[start : start + 4095])[0] == 0
        reply = call(root, b"status", 32)[1]
        while part := call(root, b"", 32)[1]:
            reply += part
    assert json.loads(reply)["pid"] == mount.pid and (mount.path / "f").stat().st_size == 10_000


def test_closing_the_file_aborts_what_is_attached(mount):
    with opened(mount.path) as root:
        call(root, b"begin t --attached")
        assert list(mount.transactions()) == ["t"]
    assert mount.transactions() == {}


def test_a_read_only_volume_takes_no_command(mount, scratch):
    (mount.path / "f").touch()
    (scratch / "volume").mkdir()
    program = """if True:
        import fcntl, os
        request = bytearray(b"commit_files delete f".ljust(99, b"\\0"))
        fcntl.ioctl(os.open("volume", os.O_RDONLY), 0xC000_74F5 | 99 << 16, request)
    """
    script = f'mount --bind -r {mount.path} volume; umount -l {mount.path}; exec "$0" -c "$1"'
    container = "unshare", "-m", "sh", "-ec", script, sys.executable, program
    assert "Read-only file system" in execute(*container, cwd=scratch, check=False).stderr
    assert (mount.path / "f").exists()


def test_a_command_counts_as_its_senders(make_mount):
    mount = make_mount("allow_other")
    view = mount.begin()
    with opened(view) as inside, opened(mount.path) as root, acting_as(USER):
        assert call(inside, b"commit")[0] == errno.EACCES
        assert call(root, b"commit_files put f text")[0] == errno.EACCES

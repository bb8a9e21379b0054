"""What the tests of the command line share."""

import errno
import os
import pty
import select

from tests.support.mounts import PATIENCE


def refusal(result, status=1):
    """The one line with which a command failed."""
    assert result.returncode == status, result
    assert result.stderr.startswith("txfs: ") and result.stderr.count("\n") == 1, result.stderr
    return result.stderr


def tree(root):
    """The bytes of every file under `root`, by relative path."""
    return {
        str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()
    }


def make_second_writer_lose(mount, first_view):
    """Let another transaction change `contested` after `first_view` has read it."""
    (first_view / "contested").read_bytes()
    rival = mount.begin("rival")
    (rival / "contested").write_text("rival\n")
    mount.commit(rival)


class Terminal:
    """A pseudo-terminal for a command to write to and read from."""

    def __init__(self):
        self._ours, self.device = pty.openpty()
        self.shown = b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self._ours)
        if self.device is not None:
            os.close(self.device)

    def type(self, keys):
        os.write(self._ours, keys)

    def read_until(self, text):
        while text not in self.shown:
            assert self._read(), self.shown

    def read_all(self):
        """Everything that was shown, once the command has ended."""
        os.close(self.device)
        self.device = None
        while self._read():
            pass
        return self.shown

    def _read(self):
        poller = select.poll()
        poller.register(self._ours, select.POLLIN)
        assert poller.poll(PATIENCE * 1000), self.shown
        try:
            self.shown += os.read(self._ours, 1 << 16)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return False
        return True

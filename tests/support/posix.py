"""What the tests of POSIX behaviour share."""

import contextlib
import errno
import os

import pytest

from tools.differential.trees import describe

USER, GROUP, SECOND_GROUP, FOREIGN = 61001, 61002, 61003, 61004
ODD_NAMES = ["two words", " edges ", "new\nline", "-rf", "x" * 255, "\udcff\udcfe", "\x1b[2J", "é"]
ODD_NAMES += ["a -> b", "A forged\nD line", "'", '"', "back\\slash", "tab\t"]


@contextlib.contextmanager
def fails(code):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] == errno.errorcode[code]


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT):
    descriptor = os.open(path, flags, 0o644)
    try:
        yield descriptor
    finally:
        try:
            os.close(descriptor)
        except OSError as error:
            if error.errno != errno.ENOTCONN:  # The test has killed the daemon.
                raise


@contextlib.contextmanager
def acting_as(uid):
    groups = os.getgroups()
    try:
        if uid:
            os.setgroups([SECOND_GROUP])
            os.setegid(GROUP)
            os.seteuid(uid)
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(groups)


def texts(root):
    """The text of each regular file under `root`."""
    files = (path for path in root.rglob("*") if path.is_file() and not path.is_symlink())
    return {str(path.relative_to(root)): path.read_text() for path in files}


def listed(changes):
    """The changes of a diff, as the command prints them."""
    return [
        one["change"] + " " + " -> ".join(one[key] for key in ("old_path", "path") if key in one)
        for one in changes
    ]


class Place:
    """A directory that is reached plainly, or through one transaction after another."""

    def __init__(self, mount, home, in_view):
        self.mount, self.home = mount, home
        self.view = mount.begin() if in_view else None

    @property
    def path(self):
        return self.view / self.home.name if self.view else self.home

    def __truediv__(self, name):
        return self.path / name

    def settle(self):
        """Make what has been done so far committed state."""
        if self.view:
            self.mount.commit(self.view)
            self.view = self.mount.begin()

    def remount(self):
        """Commit, and leave nothing in any cache."""
        if self.view:
            self.mount.commit(self.view)
        self.mount.remount()
        self.view = self.view and self.mount.begin()


def check_at_every_stage(mount, view, check):
    """Call `check` with a root: in the view, after the commit, after a kill and after a remount.

    The kill comes first, so that the commit is recovered from the safe.
    """
    check(view)
    seen = describe(view)
    mount.commit(view)
    check_from_now_on(mount, check)
    assert describe(mount.path) == seen


def check_from_now_on(mount, check):
    check(mount.path)
    mount.kill()
    mount.remount()
    check(mount.path)
    mount.remount()
    check(mount.path)

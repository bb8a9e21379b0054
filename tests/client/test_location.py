"""Finding the mount and the transaction from a path's text."""

import errno
import io

import pytest

from txfs import TxfsError, mountinfo
from txfs.client.location import locate

TABLE = rb"""
20 1 8:1 / / rw - ext4 /dev/sda1 rw
30 20 0:50 / /x/my\040site rw shared:1 - fuse.txfs /stores/a rw
31 20 0:51 / /x/run rw - fuse.txfs /stores/b rw
32 31 0:51 /.txfs/tx/t//deleted /x/run rw - fuse.txfs /stores/b rw
33 20 0:52 / /y/hidden rw - fuse.txfs /stores/c rw
34 20 0:53 / /y rw - tmpfs tmpfs rw
35 20 0:50 /sub /x/bind rw - fuse.txfs /stores/a rw
37 20 0:55 /.txfs/branches/b /x/branch rw - fuse.txfs /stores/d rw
36 30 0:54 / /x/my\040site/tmp rw - tmpfs tmpfs rw
"""


@pytest.fixture(autouse=True)
def table(monkeypatch):
    monkeypatch.setattr(mountinfo, "open", lambda *_: io.BytesIO(TABLE), raising=False)


@pytest.mark.parametrize(
    ("path", "root", "transaction", "rest"),
    [
        ("/x/my site", "/x/my site", None, ""),
        ("/x/my site/a/./b//", "/x/my site", None, "a/b"),
        ("/x/my site/.txfs/tx", "/x/my site", None, ".txfs/tx"),
        ("/x/my site/.txfs/tx/u/a", "/x/my site/.txfs/tx/u", "u", "a"),
        ("/x/my site/.txfs/tx/u/../v", "/x/my site/.txfs/tx/v", "v", ""),
        ("/x/run", "/x/run", "t", ""),
        ("/x/run/a/b", "/x/run", "t", "a/b"),
        ("/x/my site/.txfs/branches/b/a", "/x/my site/.txfs/branches/b", None, "a"),
        (
            "/x/my site/.txfs/branches/b/.txfs/tx/u",
            "/x/my site/.txfs/branches/b/.txfs/tx/u",
            "u",
            "",
        ),
        ("/x/branch/a", "/x/branch", None, "a"),
        ("/x/branch/.txfs/tx/u/a", "/x/branch/.txfs/tx/u", "u", "a"),
        ("/x/bind/a", "/x/my site", None, "sub/a"),
    ],
)
def test_a_path_is_split(path, root, transaction, rest):
    location = locate(path)
    assert (location.root, location.transaction, location.path) == (root, transaction, rest)


@pytest.mark.parametrize("path", ["/", "/x/runner", "/y/hidden/a", "/x/my site/tmp/a", "/x/run/.."])
def test_paths_outside(path):
    with pytest.raises(TxfsError, match="not in a txfs mount"):
        locate(path)


def test_symbolic_links_lead_into_a_mount(tmp_path):
    (tmp_path / "direct").symlink_to("/x/run/a")
    (tmp_path / "indirect").symlink_to("direct")
    assert locate(f"{tmp_path}/indirect/../b").path == "b"


def test_a_loop_of_links_ends(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(TxfsError) as caught:
        locate(f"{tmp_path}/loop")
    assert caught.value.errno == errno.ELOOP

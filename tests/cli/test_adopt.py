"""`txfs adopt` and `txfs eject`."""

import os
from pathlib import Path
from unittest import mock

import pytest

from tests.support.commands import refusal
from tests.support.mounts import CHECKOUT, execute, mount_points, txfs
from tools.dircrash import trees
from txfs.cli import grammar, mount
from txfs.cli.ordinary import adopt, signpost
from txfs.errors import TxfsError

TREE = """mkdir -p d/closed 'odd\nname'; seq 3000 > d/f; ln d/f twin; ln -s d/f link; mkfifo pipe
    truncate -s 3M holes; echo end >> holes; setfattr -n user.a -v 1 d/f .
    setfacl -m u:1:r,d:g:2:rx d; touch -d 2001-02-03 d/closed/old; chmod 500 d/closed; chmod 750 .
"""


def picture(path):
    return trees.picture(trees.read(os.fsencode(path)))


@pytest.fixture
def site(scratch):
    path = scratch / "home" / "my site"
    path.mkdir(parents=True)
    execute("sh", "-ec", f"{TREE} chown 1:2 holes", cwd=path)
    yield path
    if path in mount_points():
        txfs("umount", "--force", path)


def test_there_and_back_is_exact_and_deletes_nothing(site):
    before = picture(site)
    said = txfs("adopt", ".", "-o", "cache_size=8M", cwd=site).stderr
    old, store = Path(f"{site}.before-txfs"), Path(f"{site}.txfs")
    assert str(old) in said and "your shell is still in the old copy" in said
    assert site in mount_points() and picture(site) == before == picture(old)

    txfs("umount", site)
    note = (site / signpost.NAME).read_text()
    execute("sh", "-ec", next(line for line in note.splitlines() if "txfs mount" in line))
    txfs("run", "--", "sh", "-c", "echo new > d/new", cwd=site)
    txfs("snapshot", "create", "s", cwd=site)
    txfs("branch", "create", "b", cwd=site)
    changed = picture(site)

    said = txfs("eject", site).stderr
    assert str(store) in said and "1 snapshot" in said and "branches (b)" in said
    assert site not in mount_points() and picture(site) == changed != before
    assert (site / "holes").stat().st_blocks < 100
    assert set(site.parent.iterdir()) == {site, old, store}
    txfs("check", store)


def test_an_ordinary_user_can_but_gets_no_inexact_copy(scratch):
    home = scratch / "home"
    for name in "mine", "mixed":
        (home / name).mkdir(parents=True)
    execute(
        "sh", "-ec", f"{TREE} chown -hR 65534:65534 ..; touch ../mixed/roots", cwd=home / "mine"
    )
    before = picture(home / "mine")
    (scratch / "dev").mkdir()
    user = f"python3 {CHECKOUT}/tests/support/as_nobody.py"
    script = f"""
        mount -t tmpfs none {scratch}/dev; mknod -m 666 {scratch}/dev/fuse c 10 229
        mount --bind {scratch}/dev/fuse /dev/fuse
        {user} adopt mine; {user} eject mine; {user} adopt mixed; ! {user} eject mixed
    """
    environment = {"TXFS_LOG": str(home / "log")}
    said = execute("unshare", "--mount", "sh", "-ec", script, cwd=home, env=environment).stderr
    assert picture(home / "mine") == before
    assert "would not be exact" in said and f"txfs mount {home}/mixed.txfs" in said
    assert os.listdir(home / "mixed") == [signpost.NAME] and not (home / "mixed.ejecting").exists()


def adopt_here(*words):
    adopt.adopt(grammar.parse(["adopt", *map(str, words)]))


@pytest.mark.parametrize(
    ("script", "store", "words"),
    [
        ("mkdir ../taken", "../taken", "exists"),
        ("true", "inside", "hide its own store"),
        ("mount -t tmpfs none d", "../store", "another mount below it"),
        ("mkdir .txfs", "../store", "reserved"),
    ],
)
def test_adopt_refuses(site, script, store, words):
    execute("sh", "-ec", script, cwd=site)
    before = picture(site), os.listdir(site.parent)
    with pytest.raises(TxfsError, match=words):
        adopt_here(site, site / store)
    assert (picture(site), os.listdir(site.parent)) == before


def test_adopt_refuses_while_a_file_is_open_for_writing(site):
    with open(site / "twin", "a"), pytest.raises(TxfsError, match=f"process {os.getpid()} has"):
        adopt_here(site)


def test_a_change_during_the_copy_or_a_failed_mount_puts_all_back(site):
    def copy(*arguments, real=adopt.import_tree):
        real(*arguments)
        (site / "d/f").write_text("late")

    with mock.patch.object(adopt, "import_tree", copy), pytest.raises(TxfsError, match="changed"):
        adopt_here(site)
    assert list(site.parent.iterdir()) == [site] and (site / "d/f").read_text() == "late"
    before = picture(site)
    failing = mock.patch.object(mount.logs, "start", side_effect=TxfsError(5, "no daemon"))
    with failing, pytest.raises(TxfsError, match="no daemon"):
        adopt_here(site)
    assert list(site.parent.iterdir()) == [site] and picture(site) == before


def test_eject_refuses_while_work_is_under_way(mount):
    before = set(mount.path.parent.iterdir())
    (mount.begin("t") / "f").write_text("promised")
    assert "open transactions" in refusal(txfs("eject", mount.path, check=False))
    mount.ctl("prepare t")
    assert "is prepared" in refusal(txfs("eject", "--force", mount.path, check=False))
    assert set(mount.path.parent.iterdir()) == before and mount.is_served()

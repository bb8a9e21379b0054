"""What `txfs run` makes of other mounts: those below its mount, and its aliases."""

import sys

import pytest

from tests.support.commands import refusal, tree
from tests.support.mounts import CHECKOUT, execute

AS_NOBODY = f"{sys.executable} {CHECKOUT}/tests/support/as_nobody.py"
both_users = pytest.mark.parametrize("txfs", ["txfs", AS_NOBODY], ids=["root", "nobody"])


def apart(script, directory):
    """The output of a script that has mounts of its own."""
    return execute("unshare", "--mount", "sh", "-ec", script, cwd=directory).stdout


@both_users
def test_mounts_below_show_at_their_places(home, scratch, txfs):
    (scratch / "file").write_text("file\n")
    script = f"""
        mkdir -p app/vol hidden/inner; touch app/conf; chmod 777 .
        mount -t tmpfs none app/vol; echo outer > app/vol/k
        mkdir app/vol/deep; mount -t tmpfs none app/vol/deep; echo deep > app/vol/deep/k
        mount --bind -o ro {scratch}/file app/conf
        mount -t tmpfs none hidden/inner; mount -t tmpfs none hidden; echo top > hidden/k
        {txfs} run --dry-run -- /bin/sh -ec '
            cat app/vol/k app/vol/deep/k app/conf hidden/k; ls hidden
            echo outside > app/vol/new; touch inside'
        cat app/vol/new
    """
    shown = f"outer\ndeep\nfile\ntop\nk\nA {home.name}/inside\noutside\n"
    assert apart(script, home) == shown


def test_an_alias_below_the_mount_is_inside_and_keeps_its_own_mounts(home):
    script = """
        mkdir -p real/vol alias; mount --bind real alias
        mount -t tmpfs none alias/vol; echo found > alias/vol/k
        txfs run --dry-run -- sh -ec 'touch alias/a; cat alias/vol/k; ls real/vol'
        ls real
    """
    assert apart(script, home) == f"found\nA {home.name}/real/a\nvol\n"


def test_binding_reads_only_the_names_on_the_way(home):
    script = """
        mkdir -p app/vol; mount -t tmpfs none app/vol
        txfs run -- cat ../.txfs/status | grep -o '"locked_files": [0-9]*'
        writer=$(txfs begin)/${PWD##*/}
        touch $writer/new $writer/app/new
        txfs run --timeout 30 -- cat ../.txfs/status | grep -o '"locked_files": [0-9]*'
    """
    # The root, this directory, app and vol.
    assert apart(script, home) == '"locked_files": 4\n' * 2


def test_a_joined_transaction_may_have_no_place_for_a_mount(home, scratch):
    script = f"""
        mkdir gone linked; mount -t tmpfs none gone; mount -t tmpfs none linked; touch linked/k
        view=$(txfs begin t)/{home.name}
        rmdir $view/gone $view/linked; ln -s {scratch} $view/linked
        txfs run --in t -- ls . {scratch}
    """
    assert apart(script, home).split() == [".:", "linked", f"{scratch}:"]


@both_users
def test_an_alias_keeps_its_restrictions(home, scratch, txfs):
    script = f"""
        chmod 777 .; mkdir {scratch}/alias
        mount --bind -o ro,noexec,nosuid,nodev . {scratch}/alias
        {txfs} run -- /bin/sh -ec '
            cp /bin/true program; ./program; ls {scratch}/alias
            {scratch}/alias/program || echo not executed
            touch {scratch}/alias/a || echo not written
            grep {scratch}/alias /proc/self/mountinfo | tail -n 1 | cut -d " " -f 6'
    """
    shown = "program\nnot executed\nnot written\nro,nosuid,nodev,noexec,relatime\n"
    assert apart(script, home) == shown


def test_later_mounts_come_in_and_the_view_does_not_go_out(home, scratch):
    script = f"""
        mount --make-rshared /; mkdir {scratch}/later; mkfifo {scratch}/ready {scratch}/go
        txfs run -- sh -ec 'touch a; : > {scratch}/ready; cat {scratch}/go {scratch}/later/k' &
        cat {scratch}/ready; ls
        mount -t tmpfs none {scratch}/later; echo seen > {scratch}/later/k
        : > {scratch}/go; wait $!
    """
    assert apart(script, home) == "seen\n"


def test_a_remount_is_refused_with_the_remedy(mount, scratch):
    script = f"""
        exec 2>&1
        mkdir sbin; cp {CHECKOUT}/mount/mount.txfs sbin/mount.fuse.txfs
        mount --bind sbin /sbin
        mount -o remount,ro {mount.path} || touch {mount.path}/still-writable
        mount -i -o remount,bind,ro {mount.path}
        ! txfs -C {mount.path} status
    """
    through_txfs, past_txfs = apart(script, scratch).splitlines()
    assert f"run 'txfs umount {mount.path}'" in through_txfs and "remount,rw" in past_txfs
    assert (mount.path / "still-writable").exists()


def test_a_run_that_moves_a_mount_point_is_refused(mount):
    (mount.path / "app" / "vol").mkdir(parents=True)
    execute("mount", "-t", "tmpfs", "none", mount.path / "app" / "vol")
    (mount.path / "app" / "vol" / "k").write_text("kept")
    assert "mounted at app/vol" in refusal(mount.run("mv app app2", check=False))
    assert tree(mount.path) == {"app/vol/k": b"kept"} and mount.transactions() == {}


def test_an_alias_that_cannot_be_covered_is_no_silent_way_out(home, scratch):
    script = f"""
        mkdir -p private/open {scratch}/closed/alias {scratch}/alias
        chmod 777 private/open; chmod 700 private {scratch}/closed
        mount --bind private/open {scratch}/closed/alias
        {AS_NOBODY} run -- /bin/echo out of reach
        mount --bind private/open {scratch}/alias
        ! {AS_NOBODY} run --dry-run -- /bin/touch {scratch}/alias/a 2>&1
    """
    assert apart(script, home).startswith(
        f"out of reach\ntxfs: cannot show the transaction at {scratch}/alias "
    )
    assert tree(home) == {}


def test_a_query_within_a_subtree_shows_the_mounts_in_it(home):
    script = """
        mkdir -p in/vol out/vol; mount -t tmpfs none in/vol; mount -t tmpfs none out/vol
        echo found > in/vol/k
        txfs run --read-only --within in -- cat in/vol/k
    """
    assert apart(script, home) == "found\n"

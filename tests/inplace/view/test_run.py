"""`txfs run --dir` and `txfs shell --dir`, from the command line."""

import os
import re
import signal
import sys

import pytest

from tests.cli.test_review import CTRL_D, QUESTION, at_terminal
from tests.support.commands import refusal, tree
from tests.support.mounts import CHECKOUT, PATIENCE, execute, has_exited, wait_until
from tools.differential.trees import exactly

AS_NOBODY = f"{sys.executable} {CHECKOUT}/tests/support/as_nobody.py"
WRECK = "cat a sub/b; echo 2 >> a; chmod 600 a; mv sub moved; rm moved/b; mkdir new"


@pytest.fixture
def project(project):
    project.shell("echo 1 > a; mkdir sub; echo b > sub/b; touch -a -d @1 . a sub sub/b")
    return project


def test_success_commits_and_absolute_paths_are_inside(project):
    script = f"pwd; echo 2 >> {project.path}/a; mv b c; cat /proc/$PPID/root{project.path}/a"
    inode = (project.path / "a").stat().st_ino
    words = "run", "--dir", "..", "--", "sh", "-ec", script
    result = project.txfs(*words, cwd=project.path / "sub")
    assert (result.stdout, result.stderr) == (f"{project.path}/sub\n1\n", "")
    assert tree(project.path) == {"a": b"1\n2\n", "sub/c": b"b\n"}
    assert (project.path / "a").stat().st_ino == inode
    assert sorted(os.listdir(project.path)) == ["a", "sub"] and not project.state.exists()


@pytest.mark.parametrize(
    ("ending", "options", "status"),
    [("exit 3", [], 3), (":", ["--dry-run"], 0), ("sleep 60", ["--timeout", "500ms"], 1)],
)
def test_what_is_not_committed_changes_no_byte_and_no_time(project, ending, options, status):
    before = exactly(project.path)
    words = "run", "--dir", project.path, *options, "--", "sh", "-ec", f"{WRECK}; {ending}"
    result = project.txfs(*words, cwd="/", check=False)
    diff = "M a\nR sub -> moved\nA new\nD sub/b\n" * ("--dry-run" in options)
    assert (result.returncode, result.stdout) == (status, "1\nb\n" + diff), result.stderr
    assert ("timed out" in result.stderr) == ("--timeout" in options)
    assert exactly(project.path) == before and project.saved() == []


def test_asking_selecting_savepoints_and_nested_runs(project):
    script = """
        echo kept > x.txt; echo other > y.log; echo left > z.txt
        txfs savepoint here; rm a; txfs rollback here
        txfs run --dir sub -- sh -c 'rm b; exit 1' || txfs run -- sh -c 'echo 2 > sub/n.txt'
        txfs snapshot create s 2>&1 | grep -c "'snapshot create' cannot work on an ordinary"
    """
    result = project.run(script, "--ask", "--only", "*.txt", "--exclude", "z.*", input="y\n")
    assert result.stdout == "1\nA sub/n.txt\nA x.txt\n"
    assert set(tree(project.path)) == {"a", "sub/b", "sub/n.txt", "x.txt"}


@pytest.mark.parametrize(
    "words",
    [
        ["--read-only"],
        ["--within", "sub"],
        ["--granularity", "byte"],
        ["--durability", "relaxed"],
        ["--keep", "k"],
        ["--branch", "b"],
        ["--in", "t"],
    ],
    ids=lambda words: words[0],
)
def test_an_option_that_cannot_work_is_refused_by_name(project, words):
    assert refusal(project.run("rm a", *words, check=False), 2).startswith(f"txfs: {words[0]} ")


def test_mistakes_about_the_place_are_explained(project):
    def complaint(*words):
        return refusal(project.txfs(*words, check=False))

    assert "'txfs run --dir .'" in complaint("run", "--", "true")
    assert "'txfs shell --dir .'" in complaint("shell")
    assert "a: Not a directory" in complaint("run", "--dir", "a", "--", "true")
    assert "typo: No such file" in complaint("run", "--dir", "typo", "--", "true")
    assert "temporary files is inside /;" in complaint("run", "--dir", "/", "--", "true")


def test_what_someone_else_saves_is_not_overwritten(project):
    run = project.pause_in("echo mine >> a; echo new > sub/new", "rm sub/b")
    project.shell("echo theirs > a; echo theirs > other")
    errors = run.communicate("\n", PATIENCE)[1]
    [saved] = project.saved()
    assert run.returncode == 75 and "  a: someone else changed it" in errors
    assert f" is saved in {saved};" in errors
    assert tree(project.path) == {"a": b"theirs\n", "other": b"theirs\n", "sub/b": b"b\n"}
    assert tree(saved / "files") == {"a": b"1\nmine\n", "sub/new": b"new\n"}
    assert "sub/b: removed" in (saved / "changes.txt").read_text()


def test_a_retry_takes_a_new_look_and_saves_nothing(project):
    run = project.pause_in("echo mine >> a", ":", "--retry", "1")
    project.shell("echo theirs > a")
    assert run.communicate("\n\n", PATIENCE) == ("paused\n", "") and run.returncode == 0
    assert (project.path / "a").read_text() == "theirs\nmine\n" and project.saved() == []


@pytest.mark.timeout(3 * PATIENCE)
def test_eight_loops_on_three_levels_give_the_exact_total(project):
    project.shell("mkdir sub/low; echo 0 > sub/low/n")
    # The pause makes sure that they meet.
    writes = "echo $((n + 1)) > n", "echo $((n + 1)) > n.$$; mv n.$$ n"
    loop = 'for i in 1 2; do txfs run --dir "$0" --retry 10 -- sh -ec "$1"; done'
    loops = [
        project.start(
            *("sh", "-ec", loop, (".", "..", "../..")[number % 3]),
            f"echo try; read n < n; sleep 0.1; {writes[number % 2]}",
            cwd=project.path / "sub" / "low",
        )
        for number in range(8)
    ]
    tries, errors = zip(*(loop.communicate(timeout=2 * PATIENCE) for loop in loops), strict=True)
    assert [loop.returncode for loop in loops] == [0] * 8, errors
    assert tree(project.path) == {"a": b"1\n", "sub/b": b"b\n", "sub/low/n": b"16\n"}
    assert "".join(tries).count("try") > 16 and project.saved() == []


@pytest.mark.parametrize("victims", ["client", "daemon", "client daemon", "client daemon janitor"])
def test_a_kill_leaves_nothing(project, victims):
    before = exactly(project.path)
    run = project.pause_in("echo 2 > a; rm -r sub", ":")
    [holder] = os.listdir(project.temporary)
    daemon = int(holder.split("-")[2])
    janitor = int(execute("pgrep", "--parent", str(daemon), "--full", "POINT").stdout)
    pids = {"janitor": janitor, "daemon": daemon, "client": run.pid}
    for name in reversed(victims.split()):
        os.kill(pids[name], signal.SIGKILL)
    errors = run.communicate("\n", PATIENCE)[1]
    assert run.returncode != 0 and ("txfs mount" not in errors)
    assert has_exited(daemon, PATIENCE) and has_exited(janitor, PATIENCE)
    if "janitor" in victims:
        wait_until(lambda: not os.path.exists(f"/proc/{daemon}"))  # until it is reaped
        assert project.leftovers()
        project.run("true")
    assert project.leftovers() == [] and exactly(project.path) == before


def test_a_commit_goes_on_when_run_is_killed_in_it(project):
    program = """if True:
        import os, sys, time
        from txfs.cli.main import main
        from txfs.inplace.commit import redo

        def finish(*arguments, finish=redo.finish, client=os.getpid(), **options):
            os.kill(client, 9)
            time.sleep(0.2)
            return finish(*arguments, **options)

        redo.finish = finish
        sys.exit(main())
    """
    words = "run", "--dir", "sub", "--", "sh", "-c", "echo 2 | tee b > low/c"
    project.shell("mkdir sub/low")
    run = project.start(sys.executable, "-c", program, *words)
    assert run.communicate(timeout=PATIENCE) == ("", "") and run.returncode == -signal.SIGKILL
    assert tree(project.path) == {"a": b"1\n", "sub/b": b"2\n", "sub/low/c": b"2\n"}


def test_a_full_disk_for_the_private_copies_is_named(project, scratch):
    small, script = scratch / "small", "echo 2 > a; head -c 9M /dev/urandom > big; true"
    project.shell(f"mkdir {small}; mount -t tmpfs -o size=4M none {small}")
    result = project.run(script, env={"TMPDIR": str(small)}, check=False)
    assert (
        result.returncode == 1 and f"cannot hold the command's changes in {small}" in result.stderr
    )
    assert tree(project.path) == {"a": b"1\n", "sub/b": b"b\n"} and os.listdir(small) == []


def test_a_change_under_another_mount_is_refused(project):
    project.shell("mkdir other; mount -t tmpfs none other; echo 1 > other/f")
    before = exactly(project.path)
    result = project.run("cat other/f; echo 2 > a; echo 2 > other/f", check=False)
    assert (result.returncode, result.stdout) == (1, "1\n")
    assert re.search("other.* mount", result.stderr) and exactly(project.path) == before
    assert tree(project.saved()[0] / "files") == {"a": b"2\n", "other/f": b"2\n"}


def test_a_process_that_outlives_a_commit_gets_the_directory(project):
    late = f"cd /; until [ -e {project.state} ]; do sleep 0.02; done; touch {project.path}/late"
    result = project.run(f"echo 2 > a; ({late}) >/dev/null 2>&1 &", "--linger", "0")
    assert f"reach {project.path} by its absolute path" in result.stderr
    project.state.mkdir()
    wait_until((project.path / "late").exists)


def test_a_shell_commits_on_yes_and_saves_when_there_is_no_answer(project):
    for text, answer in ("2", b"y\n"), ("3", CTRL_D):
        with at_terminal(project, "shell", "--dir", ".", SHELL="/bin/sh") as terminal:
            terminal.answer(f"echo {text} > a; exit\n".encode(), b"(txfs) ")
            assert "M a" in terminal.answer(answer, QUESTION)
            assert terminal.status() == (answer == CTRL_D)
    assert (project.path / "a").read_text() == "2\n"
    assert [tree(place / "files") for place in project.saved()] == [{"a": b"3\n"}]


def test_the_filesystem_can_be_unmounted_as_soon_as_a_run_has_returned(project):
    script = """
        for end in true false; do
            mkdir dir/d; echo 1 > dir/d/f
            txfs run --dir dir -- sh -c "cat d/f > g; $end" || :
            umount dir; mount -t tmpfs none dir
        done
    """
    assert project.in_namespace("tmpfs", script).stderr == ""


@pytest.mark.parametrize("filesystem", ["ext4", "xfs", "tmpfs"])
def test_an_ordinary_user_needs_no_set_up(project, scratch, filesystem):
    script = f"""
        mkdir dir/p dir/p/shut; echo 1 > dir/p/a; chmod 555 dir/p/shut
        chown -R nobody: dir/p tmp; cd dir/p
        {AS_NOBODY} run --dir . -- /bin/sh -ec '
            id -u; echo 2 >> "$PWD/a"; chmod u+w shut; ln a shut/b; chmod u-w shut'
        cat shut/b; find . -printf '%p %m %U %n\\n' | sort; grep -c {scratch}/tmp /proc/mounts || :
    """
    result = project.in_namespace(filesystem, script)
    listing = ". 755 65534 3\n./a 644 65534 2\n./shut 555 65534 2\n./shut/b 644 65534 2\n"
    assert (result.stdout, result.stderr) == (f"65534\n1\n2\n{listing}0\n", "")

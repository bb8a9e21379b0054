"""What a person meets at a terminal: `--ask`, `shell`, and other questions and notices."""

import contextlib
import os
import shutil

import pytest

from tests.support.commands import Terminal, tree
from tests.support.mounts import PATIENCE, wait_until

CTRL_C, CTRL_D = b"\x03", b"\x04"
QUESTION = b"[?]: "


class Session(Terminal):
    def expect(self, text):
        """What was shown up to `text`, which is then forgotten."""
        self.read_until(text)
        before, _, self.shown = self.shown.partition(text)
        return before.decode().replace("\r", "")

    def answer(self, keys, after=QUESTION):
        before = self.expect(after)
        self.type(keys)
        return before

    def hang_up(self):
        with open(os.devnull) as null:
            os.dup2(null.fileno(), self._ours)


@contextlib.contextmanager
def at_terminal(mount, *words, cwd=None, **environment):
    with Session() as terminal:
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal.device)
        environment = {"NO_COLOR": "1", "TERM": "dumb", "PAGER": "cat", **environment}
        command = ["setsid", "--wait", "--ctty", "txfs", *words]
        process = mount.start(*command, cwd=cwd or mount.path, env=environment, **streams)
        terminal.status = lambda: process.wait(PATIENCE)
        yield terminal


def asking(mount, script, *options, **environment):
    return at_terminal(mount, "run", "--ask", *options, "--", "sh", "-c", script, **environment)


@pytest.fixture
def mount(shared_mount):
    """Emptied for each test, which is quicker than mounting."""
    yield shared_mount
    for name in shared_mount.transactions():
        shared_mount.abort(name)
    shared_mount.shell("find . -mindepth 1 -delete")
    for name in kept(shared_mount):
        shared_mount.ctl(f"branch delete {name}")


def kept(mount):
    """The paths that each branch would merge."""
    names = [entry["name"] for entry in mount.ctl("branch list")["branches"]]
    return {n: [one["path"] for one in mount.ctl(f"branch diff {n}")["changes"]] for n in names}


def test_the_summary_folds_and_the_patch_is_paged(mount):
    mount.shell("printf 'build/\\n*.d\\n!kept.d\\n' > .gitignore")
    script = """
        mkdir -p .git/objects src/build kept.d cache; echo '*' > cache/.gitignore
        echo noise | tee .git/objects/1 .git/index src/build/x > /dev/null; echo line > src/a
    """
    with asking(mount, script, PAGER="sed s/^/paged:/") as terminal:
        assert terminal.answer(b"p\n").splitlines()[:-1] == [
            " 1  A kept.d",
            " 2  A src",
            " 3  A src/a  | +1 -0",
            " 4    .git/  (4 added)",
            " 5    cache/  (2 added)",
            " 6    src/build/  (2 added)",
        ]
        patch = terminal.answer(b"p 6\n")
        assert "paged:+line" in patch and "noise" not in patch
        assert "paged:+noise" in terminal.answer(b"l\n")
        assert "A .git/objects/1" in terminal.answer(b"y\n")
        assert terminal.status() == 0
    assert len(tree(mount.path)) == 6 and kept(mount) == {}


def test_only_a_clear_answer_counts_even_after_a_failure(mount):
    with asking(mount, "touch a; exit 3") as terminal:
        assert "status 3" in terminal.answer(b"yse\n")
        assert "yse is not an answer" in terminal.answer(b"\n")
        for slip in b"no way\n", b"s 7\n", b"s [\n", b"s !1\n", b"k a/b\n", b"yes\n":
            terminal.answer(slip)
        assert terminal.status() == 0
    assert tree(mount.path) == {"a": b""} and kept(mount) == {}


@pytest.mark.parametrize(
    ("keys", "left"),
    [(b"n\n", []), (b"k\n\n", [["a"]]), (CTRL_D, [["a"]]), (CTRL_C, [["a"]]), (b"n\4\4", [["a"]])],
)
def test_only_no_drops_the_work(mount, keys, left):
    with asking(mount, "touch a") as terminal:
        terminal.answer(keys)
        assert terminal.status() == 1
        assert all(name.encode() in terminal.read_all() for name in kept(mount))
    assert tree(mount.path) == {} and list(kept(mount).values()) == left


def test_a_failure_without_changes_leaves_no_branch(mount):
    with asking(mount, "touch a; rm a; exit 3") as terminal:
        terminal.expect(b"No changes.")
        assert terminal.status() == 3
    assert kept(mount) == {}


@pytest.mark.parametrize(
    ("script", "options", "said", "left"),
    [
        ("touch a.o b.o", [], b"Nothing to commit: 2 changes, left out by --exclude.", {}),
        ("touch a.o", ["--branch", "b"], b"Nothing to merge: 1 change, left out", {"b": ["a.o"]}),
        ("true", [], b"No changes.", {}),
    ],
)
def test_changes_that_are_all_left_out_are_not_called_none(mount, script, options, said, left):
    with asking(mount, script, "--exclude", "*.o", *options) as terminal:
        terminal.expect(said)
        assert terminal.status() == 0
    assert tree(mount.path) == {} and kept(mount) == left


def test_a_conflict_leaves_the_work_in_a_branch(mount):
    (mount.path / "contested").write_text("old\n")
    with asking(mount, "touch a; cat contested; read go; echo loser > contested") as terminal:
        terminal.expect(b"old")
        mount.run("echo rival > contested")
        terminal.type(b"\n")
        assert terminal.status() == 75
    assert list(kept(mount).values()) == [["a"]]


@pytest.mark.parametrize(("name", "left"), [(b"later", {"later": ["c", "d"]}), (b"no", {})])
def test_picking_paths(mount, name, left):
    with asking(mount, "touch 'a *' 'a b' c d") as terminal:
        terminal.answer(b"s 1\n")
        assert "Commit 1 of 4 changes" in terminal.answer(b"a\n")
        terminal.answer(b"s\n!3-4\n")
        assert "Commit 2 of 4 changes" in terminal.answer(b"y\n")
        terminal.answer(name + b"\n", after=b"Keep the rest")
        assert terminal.status() == 0
    assert set(tree(mount.path)) == {"a *", "a b"} and kept(mount) == left


def test_a_merge_is_reviewed_and_brings_only_what_was_shown(mount):
    mount.run("echo branch | tee both free", "--branch", "work")
    mount.shell("echo mount > both")
    with at_terminal(mount, "branch", "merge", "work", "--ask", "--delete") as terminal:
        assert "(conflict: " in terminal.answer(b"y\n")
        terminal.answer(b"prefer branch\n")
        terminal.expect(QUESTION)
        mount.run("touch unseen", "--branch", "work")
        terminal.type(b"y\n")
        assert "A unseen" in terminal.answer(b"s !unseen\n")
        assert tree(mount.path) == {"both": b"mount\n"}
        terminal.answer(b"y\n")
        assert terminal.status() == 0
    assert tree(mount.path) == {"both": b"branch\n", "free": b"branch\n"}
    assert kept(mount) == {"work": ["unseen"]}


@pytest.mark.parametrize(
    ("shell", "start_up", "text"),
    [
        ("bash", ".bashrc", "PROMPT_COMMAND='PS1=\"mine> \"'"),
        ("sh", ".shrc", "PS1='mine> '"),
        ("zsh", ".zshrc", "precmd() { PS1='mine> ' }"),
        ("fish", ".config/fish/config.fish", "function fish_prompt; printf 'mine> '; end"),
    ],
)
def test_a_shell_marks_the_users_prompt_and_asks_after_a_failure(
    mount, scratch, shell, start_up, text
):
    (scratch / start_up).parent.mkdir(parents=True, exist_ok=True)
    (scratch / start_up).write_text(text + "\n")
    (scratch / ".local/share/fish/generated_completions").mkdir(parents=True)  # or it makes them
    (scratch / "tmp").mkdir()
    places = {"HOME": scratch, "ENV": scratch / ".shrc", "TMPDIR": scratch / "tmp"}
    assert shutil.which(shell), f"this test needs {shell}"
    with at_terminal(mount, "shell", SHELL=shell, TERM="xterm", **places) as terminal:
        terminal.answer(b"touch a; grep x a; exit\n", after=b"(txfs) mine> ")
        terminal.answer(b"y\n")
        assert terminal.status() == 0
    assert tree(mount.path) == {"a": b""} and not any(scratch.glob("tmp/txfs*"))


@pytest.mark.parametrize("ending", [b"", b"exit\n", b"kill -9 $$\n"])
def test_a_closed_terminal_leaves_the_work_in_a_branch(mount, scratch, ending):
    with at_terminal(mount, "shell", SHELL="bash", HOME=scratch) as terminal:
        terminal.answer(b"touch a; echo $((6 * 7))x\n" + ending, after=b"(txfs) ")
        terminal.expect(b"42x")
        if ending:
            terminal.answer(b"?\n")
            terminal.expect(QUESTION)
        terminal.hang_up()
        terminal.status()
    assert list(wait_until(lambda: kept(mount)).values()) == [["a"]] and tree(mount.path) == {}


def test_a_shell_in_a_branch_offers_to_merge(mount):
    with at_terminal(mount, "shell", "--branch", "work", SHELL="sh") as terminal:
        terminal.answer(b"touch a\n" + CTRL_D, after=b"(txfs:work) ")
        assert "Merge 1 change?" in terminal.answer(b"n\n")
        assert terminal.status() == 1
    assert kept(mount) == {"work": ["a"]} and tree(mount.path) == {}


def test_a_script_gets_one_plain_question(mount):
    result = mount.run("mkdir .git; touch .git/a", "--ask", input="yse\ny\n", check=False)
    assert (result.returncode, result.stdout) == (1, "A .git\nA .git/a\n")
    failed = mount.run("touch a; exit 3", "--ask", input="y\n", check=False)
    assert (failed.returncode, failed.stdout, failed.stderr) == (3, "", "")
    assert tree(mount.path) == {} and kept(mount) == {}


def test_a_command_may_end_its_own_transaction(mount):
    assert mount.run("echo x > f; txfs commit").stderr == ""
    aborted = mount.run("echo y > f; txfs abort", check=False)
    assert aborted.returncode == 1 and "nothing was committed" in aborted.stderr
    assert tree(mount.path) == {"f": b"x\n"}


def test_a_run_says_for_whom_it_waits(mount):
    (mount.begin("holder") / "zz").touch()
    with at_terminal(mount, "run", "--", "txfs", "lock", "zz") as terminal:
        terminal.expect(b"waiting for transaction holder")
        assert terminal.expect(b"\n").endswith(" on zz")
        mount.abort("holder")
        assert terminal.status() == 0


@pytest.mark.parametrize(
    ("keys", "left"), [(b"yse\nn\n", {"a", "d/b"}), (b"t\n", {"a"}), (b"y\n", set())]
)
def test_a_restore_in_a_subdirectory_asks_how_much(mount, keys, left):
    mount.shell("mkdir d; txfs snapshot create s; touch a d/b")
    with at_terminal(mount, "snapshot", "restore", "s", cwd=mount.path / "d") as terminal:
        terminal.answer(keys, after=b"[t]his directory: ")
        assert terminal.status() == (len(left) == 2)
    mount.ctl("snapshot delete s")
    assert set(tree(mount.path)) == left

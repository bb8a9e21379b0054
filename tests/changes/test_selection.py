"""Patterns mean what they do to git."""

import errno
import itertools
import subprocess

import pytest
import trio

from tests.txn.engine import refuses
from txfs.changes.selection import Selection

NAMES = [b"a", b"b.c", b"[x]", b"\xff*"]
PATHS = [b"/".join(some) for depth in (1, 2, 3) for some in itertools.product(NAMES, repeat=depth)]
LISTS = rb"""a /a a/ a/a a/* a/** **/a a/**/b.c *.c /*.c ?.? * /* ** */ [a-b]* [!a]* \[x] [][]x*
    [[:alpha:]] ?\* *.*c a**c a,!a/a *,!*.c,!*/ a/*,!a/b.c **/a/** !a""".split()


def chosen(selection, paths=PATHS):
    async def choose():
        return [path for path in paths if await selection.chooses([path], path.count(b"/") < 2)]

    return trio.run(choose)


def test_exclude_agrees_with_git(tmp_path):
    subprocess.run(["git", "init", "-q", tmp_path], check=True, timeout=30)
    for path in PATHS:
        place = tmp_path / path.decode(errors="surrogateescape")
        place.mkdir() if path.count(b"/") < 2 else place.touch()
    for patterns in (one.split(b",") for one in LISTS):
        (tmp_path / ".gitignore").write_bytes(b"\n".join(patterns))
        command = ["git", "-C", tmp_path, "check-ignore", "-z", "--stdin"]
        git = subprocess.run(command, input=b"\0".join(PATHS), capture_output=True, timeout=30)
        ignored = git.stdout.split(b"\0")
        assert chosen(Selection(exclude=patterns)) == [p for p in PATHS if p not in ignored], (
            patterns
        )


def test_only_exclude_and_paths_together():
    selection = Selection([b"/a", b"!/a/a"], [b"*.c"], [b"a/[x]", b"a/a", b"[x]"])
    assert chosen(selection) == [b"a/[x]", b"a/[x]/a", b"a/[x]/[x]", b"a/[x]/\xff*"]
    assert chosen(Selection([b"."])) == PATHS


@pytest.mark.parametrize(
    "pattern", [b"", b"!", b"[a", b"a\\", b"[z-a]", b"[[:no:]]", b"../a", b"\0"]
)
def test_a_bad_pattern_is_named(pattern):
    with refuses(errno.EINVAL, "^--only "):
        Selection([pattern])


def test_patterns_that_make_other_matchers_backtrack():
    patterns = [b"*a" * 100 + b"b", b"**/a/" * 100 + b"b"]
    assert chosen(Selection(patterns), [b"a" * 255, b"a/" * 1000 + b"a"]) == []
    with refuses(errno.EINVAL, "use fewer"):
        Selection([b"[" * 100_000])

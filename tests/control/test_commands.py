"""What reaches `ctl`: every spelling, too much of it, and nonsense."""

import codecs
import contextlib
import errno
import json
import os
import random
import resource
from pathlib import Path

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.waiting import (
    PATIENT,
    Background,
    fails_with,
    opened,
    promptly,
    wait_for_waiters,
)
from txfs.client.protocol import quote
from txfs.control import syntax
from txfs.errors import TxfsError
from txfs.text import show
from txfs.txn.shares import MAX_TRANSACTIONS, MAX_WAITERS

SPELLINGS = [
    lambda text: text.encode(),
    lambda text: text.encode() + b"\r\n",
    lambda text: text.encode() + b"\r",
    lambda text: b"\r\n \t" + text.replace(" ", " \t ").encode() + b"  \n\n",
    lambda text: codecs.BOM_UTF8 + text.encode() + b"\r\n",
    lambda text: codecs.BOM_UTF16_LE + (text + "\r\n").encode("utf-16-le"),
    lambda text: codecs.BOM_UTF16_BE + (text + "\r\n").encode("utf-16-be"),
    lambda text: text.upper().replace("É", "é").encode() + b"\n",
    lambda text: codecs.BOM_UTF8 + b" Length %d \r\n" % len(text.encode()) + text.encode(),
]
SENDERS = [
    lambda root, data: (root / ".txfs/ctl").write_bytes(data),
    lambda root, data: os.setxattr(root / ".txfs", "user.txfs.ctl", data),
]


def test_every_spelling_gives_the_same_result(mount):
    for send in SENDERS:
        for spell in SPELLINGS:
            send(mount.path, spell("begin é --granularity byte"))
            assert mount.status("é")["granularity"] == "byte"
            for text in ("add 1 1", "commit"):
                send(mount.view("é"), spell(text))
            for text in ("snapshot create é", "commit_files put 2 é", "snapshot delete é"):
                send(mount.path, spell(text))
    assert int((mount.path / "1").read_text()) == len(SENDERS) * len(SPELLINGS)
    assert (mount.path / "2").read_text() == "é"


def test_a_mistake_gives_einval_and_changes_nothing(mount):
    view = mount.begin("t")
    (view / "a").write_text("1")
    before = mount.ctl("diff --patch", view)
    for text in (
        *("comit", " ", "commit t t", "commit --now", "abort 't", "commit\\", "snapshot"),
        *("savepoint s\ncommit", "append a text\nabort", "add a 1.5", "lock a --range 0:0"),
        *("begin a/b", "begin ''", "begin --timeout nan", "commit_files put a 2 put b"),
    ):
        with fails_with(errno.EINVAL):
            mount.ctl(text, view)
    assert mount.ctl("diff --patch", view) == before and list(mount.transactions()) == ["t"]


def test_odd_names_stay_text(mount):
    for name in (b"a b", b"new\nline", b"--dash", b"\x1b[2J", b"\xff\xfe", b"'\"\\", b"x" * 255):
        text, word = os.fsdecode(name), os.fsdecode(quote(name))
        view = mount.view(mount.ctl(f"begin -- {word}")["name"])
        mount.ctl(f"append -- {word} data", view)
        assert (view / ".txfs/status").read_text("ascii")[:-1].isprintable()
        assert mount.status(view)["name"] == mount.ctl("diff", view)["changes"][0]["path"] == text
        mount.ctl("commit", view)
        assert (mount.path / text).read_text() == "data"


def test_the_size_of_a_request(mount):
    with opened(mount.path / ".txfs/ctl", os.O_RDWR) as ctl:
        command = b"commit_files put a "
        os.write(ctl, command.ljust(syntax.MAX_WRITE, b"x"))
        for request in (
            command.ljust(syntax.MAX_WRITE + 1, b"y"),
            command.ljust(8 << 20, b"y"),
            b"length %d\n" % (syntax.MAX_REQUEST + 1),
            b"length " + b"9" * 100 + b"\n",
        ):
            with fails_with(errno.E2BIG):
                os.write(ctl, request)
            assert b"16 MiB" in os.read(ctl, 1000)
        assert (mount.path / "a").read_bytes() == b"x" * (syntax.MAX_WRITE - len(command))
        os.write(ctl, b"length %d\n" % syntax.MAX_REQUEST + command.ljust(syntax.MAX_REQUEST, b"z"))
        os.write(ctl, b"length 100\ncommit_files delete a")  # never finished
    assert (mount.path / "a").read_bytes() == b"z" * (syntax.MAX_REQUEST - len(command))


@pytest.mark.parametrize("piece", [b"a ", b"''", b"\\a", b'"' + b"\\n" * 1000 + b'"'])
def test_a_request_that_is_slow_to_parse_is_refused(piece):
    with pytest.raises(TxfsError, match="at most"):
        trio.run(syntax.split, piece * (syntax.MAX_REQUEST // len(piece)))


@pytest.mark.parametrize(
    "sized",
    [b"4\nsyn", b"4\nsync\n", b"4", b"-4\nsync", b"\n", b"0 " * 1024 + b"4\nsync"],
    ids=range(6),
)
def test_words_that_do_not_fit_their_sizes_are_refused(sized):
    with pytest.raises(TxfsError, match="`sizes` line"):
        trio.run(syntax.split, b"sizes " + sized)


def test_the_limit_on_open_transactions(mount):
    with opened(mount.path / ".txfs/ctl", os.O_RDWR) as ctl:
        for _ in range(MAX_TRANSACTIONS):
            os.write(ctl, b"begin --attached")
        for attempt in (mount.begin, mount.view("t").mkdir):
            with fails_with(errno.ENFILE):
                attempt()
        with pytest.raises(OSError, match=str(MAX_TRANSACTIONS)):
            mount.begin()
        (mount.path / "plain").write_text("still works")
        names = list(mount.transactions())
        assert len(names) == MAX_TRANSACTIONS
        mount.abort(names[0])
        mount.begin()


def test_the_limit_on_waiters(make_mount):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    mount = make_mount(PATIENT)
    (mount.path / "a").touch()
    holder, crowd, last = mount.begin(), mount.begin(), mount.begin()
    mount.ctl("lock a", holder)
    waiters = [Background(mount.ctl, "lock a", crowd) for _ in range(MAX_WAITERS)]
    wait_for_waiters(mount, MAX_WAITERS)
    with pytest.raises(OSError, match=f"limit of {MAX_WAITERS} operations"):
        promptly(mount.ctl, "lock a", last)
    with fails_with(errno.EBUSY):
        promptly(os.truncate, mount.path / "a", 0)
    promptly(mount.commit, holder)
    for waiter in waiters:
        waiter.result()


def test_a_read_only_mount(mount):
    (mount.path / "a").write_text("1")
    mount.ctl("snapshot create s")
    mount.unmount()
    stored = {path: path.read_bytes() for path in mount.store.iterdir()}
    mount.remount("ro")
    view = mount.begin("t")
    for root in (mount.path, view, mount.path / ".txfs/snapshots/s"):
        path = root / "a"
        assert path.read_text() == "1"
        for change, *arguments in (
            (os.open, path, os.O_RDWR),
            (os.open, path, os.O_RDONLY | os.O_TRUNC),
            (os.unlink, path),
            (os.utime, path),
            (os.chmod, path, 0),
            (os.setxattr, path, "user.a", b""),
            (os.rename, path, root / "b"),
            (os.link, path, root / "b"),
            (os.mkdir, root / "b"),
        ):
            with fails_with(errno.EROFS):
                change(*arguments)
    for place in (None, view):
        for text in ("snapshot create t", "snapshot delete s", "commit_files put a 2"):
            with fails_with(errno.EROFS):
                mount.ctl(text, place)
    for text in ("add a 1", "append b x", "lock a", "prepare"):
        with fails_with(errno.EROFS):
            mount.ctl(text, view)
    assert mount.ctl("dump s") and mount.ctl("sync") and mount.status()["read_only"]
    mount.commit(view)
    mount.unmount()
    assert {path: path.read_bytes() for path in mount.store.iterdir()} == stored


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.binary()))
def test_quoted_words_come_back(words):
    assert trio.run(syntax.split, b" ".join(map(quote, words))) == words
    line = b"sizes%b\n" % b"".join(b" %d" % len(word) for word in [b"w", *words])
    assert trio.run(syntax.split, line + b"".join([b"w", *words])) == [b"w", *words]
    shown = [text if text[0] == '"' else '"' + text + '"' for text in map(show, words)]
    assert trio.run(syntax.split, " ".join(shown).encode()) == words


NAMES = [b"a", b"b", b"c"]
PATHS = [*NAMES, b"d", b"d/a", b"link", b"loop", b"fifo", b".", b"..", b"/", b"''", b"a/", b".txfs"]
NUMBERS = [b"0", b"1", b"-1", b"1e400", b"1e-9", b"0:1", b"9" * 19, b"1:" + b"9" * 18, b"7" * 5000]
OPTIONS = b"""-- --patch --since --range --attached --inside --retry --read-only --timeout --umask
    --granularity=byte --durability=relaxed put delete""".split()
ODDITIES = [b"\0", b"\xff\xfe", b"'", b'"\\x', b"\\", b"\n", b"x" * 256, b"d/" * 3000, b".txfs/ctl"]
SLOTS = {b"N": NAMES, b"P": PATHS, b"I": NUMBERS}
FORMS = b"""begin N; begin N; begin N; begin N --read-only; begin --retry --attached; commit;
    abort N; begin N --timeout I; commit N; prepare;
    diff --patch; diff --since N; lock P; lock P --range I;
    add P I; append P I; savepoint N; savepoint N --attached --inside N; rollback N; release N;
    commit_files put P I delete P; commit_files --umask I put P P; status; sync; snapshot create N;
    snapshot delete N; snapshot list; snapshot diff N N --patch; snapshot restore N;
    snapshot restore N P; dump N; dump N --since N""".split(b";")


def random_request(chance):
    words = [chance.choice(SLOTS.get(word, [word])) for word in chance.choice(FORMS).split()]
    while chance.random() < 0.25:
        at, pool = chance.randrange(len(words) + 1), chance.choice([OPTIONS, ODDITIES, PATHS])
        words[at : at + chance.randrange(2)] = [chance.choice(pool)]
    request = b" ".join(words)
    if chance.random() < 0.05:
        at = chance.randrange(len(request))
        request = request[:at] + chance.randbytes(chance.randrange(1, 9)) + request[at + 1 :]
    return request


@pytest.mark.parametrize("seed", range(int(os.environ.get("TXFS_TEST_SEEDS", "2"))))
def test_random_requests(make_mount, seed):
    """The fixture fails on any logged error, and checks the store."""
    mount, chance = make_mount("lock_wait=0.001,read_wait=0"), random.Random(seed)
    mount.shell("mkdir d; echo 1 > a; ln -s d/a link; ln -s loop loop; mkfifo fifo")
    handles, outcomes = {}, set()
    for _ in range(2000):
        place = chance.choice([None, *map(os.fsdecode, NAMES)])
        if place in handles and chance.random() < 0.2:
            os.close(handles.pop(place))
        if place not in handles:
            with contextlib.suppress(OSError):
                root = mount.view(place) if place else mount.path
                handles[place] = os.open(root / ".txfs/ctl", os.O_RDWR)
        if place in handles:
            request = random_request(chance)
            with contextlib.suppress(OSError):
                os.write(handles[place], request)
            reply = json.loads(os.read(handles[place], 1 << 19).partition(b"\n")[0])
            assert reply.get("errno") != "EIO" and reply.get("error", "").isprintable(), request
            outcomes.add(reply.get("errno"))
    for handle in handles.values():
        os.close(handle)
    assert {None, "EINVAL", "ENOENT", "EEXIST"} <= outcomes
    peak = Path(f"/proc/{mount.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    assert int(peak) < 200 << 10


def test_within_follows_a_symbolic_link(mount):
    mount.shell("mkdir -p v/1 v/2; echo one > v/1/f; ln -s v/1 current")
    view = mount.begin("--read-only", "--within", "current")
    assert (view / "current/f").read_text() == "one\n"
    with pytest.raises(PermissionError):
        (view / "v/2").stat()

"""What the history checker lets a failing host lose, and what it does not."""

from collections import Counter

import pytest

from tools.history.doubts import Claim, Loss, settle
from tools.history.model import Op, Record, Scene
from tools.history.search import Failure, check

SCENE = Scene(1, 2, 3, 4)
DEATH = [Loss(0, 10, 10)]
RECEIPT = 0, 1


def wrote(kind="transaction", **how):
    record = Record(kind, 1, 2, 3, [(Op("write", 2, (0, b"x")), None)])
    return Claim(record, 0, receipt=RECEIPT if kind == "transaction" else None, **how)


def saw(host, at, data):
    return Claim(Record("instant", at, at, at + 1, [(Op("read", 2, (0, 1)), data)]), host)


def synced(at):
    record = Record("transaction", at, at, at + 1, [(Op("write", 3, (0, b"1")), None)])
    return Claim(record, 0, durable=True, receipt=(0, 2))


def judge(claims, losses, receipts):
    check(SCENE, settle(claims, losses, receipts, Counter()))


ALLOWED = {
    "a relaxed commit goes with its host": ([wrote(), saw(0, 5, b"x"), saw(0, 20, b"")], DEATH, []),
    "so does a plain one": ([wrote("plain"), saw(0, 5, b"x"), saw(1, 20, b"")], DEATH, []),
    "or it stays": ([wrote("plain"), saw(1, 20, b"x")], DEATH, []),
    "a failed commit has not happened": ([wrote(acknowledged=False), saw(1, 20, b"")], [], []),
    "or happens late": (
        [wrote(acknowledged=False), saw(1, 5, b""), saw(1, 20, b"x")],
        [],
        [RECEIPT],
    ),
}
FORBIDDEN = {
    "a durable commit is lost": ([wrote(durable=True), saw(1, 20, b"")], DEATH, []),
    "a commit is lost and its host is not": ([wrote(), saw(1, 20, b"")], [Loss(1, 10, 10)], []),
    "a commit is lost after a later sync": ([wrote(), synced(5), saw(1, 20, b"")], DEATH, [(0, 2)]),
    "so is a plain one": ([wrote("plain"), synced(5), saw(1, 20, b"")], DEATH, [(0, 2)]),
    "another host has seen what is lost": ([wrote(), saw(1, 5, b"x"), saw(1, 20, b"")], DEATH, []),
    "or a plain change": ([wrote("plain"), saw(1, 5, b"x"), saw(1, 20, b"")], DEATH, []),
    "a lost commit is seen after the loss": ([wrote(), saw(0, 20, b"x")], DEATH, []),
    "only the receipt has lasted": ([wrote(), saw(1, 20, b"")], DEATH, [RECEIPT]),
    "a refused commit has happened": ([saw(1, 20, b"")], DEATH, [RECEIPT]),
}


@pytest.mark.parametrize("name", ALLOWED)
def test_it_allows(name):
    judge(*ALLOWED[name])


@pytest.mark.parametrize("name", FORBIDDEN)
def test_it_rejects(name):
    with pytest.raises(Failure):
        judge(*FORBIDDEN[name])

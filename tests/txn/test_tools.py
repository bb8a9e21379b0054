"""The history checker and the contention benchmark, at small sizes."""

import ast
import sys
from collections import Counter

import pytest

from tests.support.mounts import CHECKOUT, execute
from tools.contention.simulation import Simulation, workload
from tools.history import engine
from tools.history.broken import FAULTS
from tools.history.model import REFUSED, Op, Record, Scene
from tools.history.search import Anomaly, check

SCENE = Scene(1, 2, 3, 4)


def put(file, data):
    return Op("write", file, (0, data)), None


def got(file, data):
    return Op("read", file, (0, 1)), data


def transaction(began, ended, *steps):
    return Record("transaction", began, began, ended, list(steps))


def instant(began, ended, *steps):
    return Record("instant", began, began, ended, list(steps))


MISSING = Op("lookup", 1, ("a",)), REFUSED
ANOMALIES = {
    "a value that nobody committed": [transaction(1, 2, got(2, b"x"))],
    "a stale read": [transaction(1, 2, put(2, b"x")), transaction(3, 4, got(2, b""))],
    "a read of the future": [transaction(1, 2, got(2, b"x")), transaction(3, 4, put(2, b"x"))],
    "a lost update": [transaction(1, 9, got(2, b""), put(2, one)) for one in (b"x", b"y")],
    "write skew": [
        transaction(1, 9, got(2, b""), put(3, b"1")),
        transaction(1, 9, got(3, b""), put(2, b"1")),
    ],
    "a phantom": [
        transaction(1, 9, MISSING, put(2, b"x")),
        transaction(1, 9, got(2, b""), (Op("create", 1, ("a",)), 7)),
    ],
    "half of a commit": [
        transaction(1, 9, put(2, b"x"), put(3, b"1")),
        instant(2, 3, got(2, b"x")),
        instant(4, 5, got(3, b"")),
    ],
    "a plain read before the commit": [
        Record("transaction", 1, 8, 9, [put(2, b"x")]),
        instant(2, 3, got(2, b"x")),
    ],
}


@pytest.mark.parametrize("name", ANOMALIES)
def test_the_search_rejects(name):
    with pytest.raises(Anomaly):
        check(SCENE, ANOMALIES[name])


def test_the_search_finds_a_serial_order_that_is_not_the_order_of_commits():
    history = [
        Record("transaction", 1, 8, 9, [got(2, b""), put(3, b"1")]),
        transaction(2, 3, put(2, b"x")),
        instant(4, 5, got(2, b"x"), got(3, b"")),
    ]
    check(SCENE, history)
    history[2].kind = "transaction"
    with pytest.raises(Anomaly):
        check(SCENE, history)


@pytest.mark.parametrize("module", ["model", "search", "workload", "syscalls"])
def test_the_judge_shares_no_code_with_txfs(module):
    tree = ast.parse((CHECKOUT / "tools" / "history" / f"{module}.py").read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert imports and not [node for node in imports if "txfs" in ast.unparse(node)]


@pytest.mark.parametrize("concurrency", ["versions", "locking"])
def test_histories_on_the_engine_are_serializable(concurrency):
    counts, kinds = Counter(), set()
    for seed in range(40):
        _, history, counted = engine.play(seed, concurrency)
        counts += counted
        kinds |= {op.kind for record in history for op, _ in record.steps}
    assert counts["committed"] > 1500
    assert all(counts[name] for name in ("conflicts", "escalations", "prepared", "plain"))
    assert {"rename", "add", "append", "rollback", "list", "set", "chmod", "lock"} <= kinds


def test_a_seed_repeats_its_history():
    assert engine.play(7) == engine.play(7) != engine.play(8)


# Random rounds take long to meet the last one. `test_commuting.py` sets its scene directly.
@pytest.mark.uncompiled
@pytest.mark.parametrize("fault", [name for name in FAULTS if name != "unordered-adds"])
def test_a_broken_lock_manager_is_caught(fault):
    with FAULTS[fault](), pytest.raises(Anomaly):
        for seed in range(300):
            engine.play(seed, "versions")


def run_on_mount(*arguments):
    command = sys.executable, "-m", "tools.history", "--mount", *arguments
    return execute(*command, check=False, timeout=110)


@pytest.mark.parametrize("concurrency", ["versions", "locking"])
def test_histories_on_a_mount_are_serializable_and_leave_no_inodes(concurrency):
    done = run_on_mount("--concurrency", concurrency, "--transactions", "150")
    assert done.returncode == 0 and "no anomaly" in done.stdout, done.stderr


@pytest.mark.uncompiled
def test_a_broken_lock_manager_is_caught_on_a_mount():
    done = run_on_mount("--break", "unheeded-readers", "--transactions", "3000")
    assert done.returncode == 1 and "Anomaly" in done.stderr, done.stderr


@pytest.mark.parametrize("updates", [0.1, 0.25])
def test_versions_block_far_fewer_transactions_than_locking(updates):
    records = 250_000
    locking, versions = (
        Simulation(mode, workload(0, records, updates)).run(100) for mode in (False, True)
    )
    assert 0 < versions.blocked < 0.4 * locking.blocked
    assert 0 == locking.most_versions < versions.most_versions < 0.01 * records

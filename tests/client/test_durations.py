"""A duration means the same wherever it is given."""

from datetime import timedelta

import pytest

import txfs
from tests.support.commands import refusal
from tests.support.mounts import wait_until
from txfs import durations
from txfs.cli import grammar
from txfs.daemon.options import parse_options

GOOD = {"30": 30, "30s": 30, "500ms": 0.5, "5m": 300, "2h": 7200, ".5": 0.5, "1.5H": 5400}
GOOD |= {"\ufeff 5 m\r\n": 300, "5\N{NO-BREAK SPACE}m": 300, "1e-05": 1e-5, "1e300": 1e9}
BAD = ["", "s", "-1", "nan", "inf", "1e999", "5 days", "1m30s", "1:30", "1,5", "0x10", "9" * 100]


@pytest.mark.parametrize(("text", "seconds"), GOOD.items())
def test_options_and_mount_options_agree(text, seconds):
    arguments = grammar.parse(["run", "--timeout", text, "--linger", text, "true"])
    assert (arguments.timeout, arguments.linger) == (seconds, seconds)
    assert parse_options(f"lock_wait={text}").waits.lock_wait == seconds


@pytest.mark.parametrize("text", BAD)
def test_what_is_not_a_duration(text):
    assert durations.seconds(text) is None


def test_each_place_names_the_forms(shared_mount):
    for words in ["begin", "--timeout", "soon"], ["mount", "a", "b", "-o", "read_wait=soon"]:
        assert durations.FORMS in refusal(shared_mount.txfs(*words, check=False), 2)
    with pytest.raises(txfs.TxfsError, match=durations.FORMS):
        txfs.transaction(shared_mount.path, timeout="soon")


@pytest.mark.parametrize("timeout", [0.05, "50ms", "0.05 S", timedelta(milliseconds=50)])
def test_the_python_api_and_the_daemon_take_every_form(shared_mount, timeout):
    tx = txfs.transaction(shared_mount.path, timeout=timeout)
    wait_until(lambda: shared_mount.transactions()[tx.name]["doomed"])
    with pytest.raises(txfs.TxfsError, match=r"0\.05 s"):
        tx.commit()

"""The history checker on three real mounts, in a network of their own."""

import sys

import pytest

from tests.support.mounts import CHECKOUT, execute


@pytest.mark.timeout(300)
def test_a_partition_leaves_no_anomaly():
    arguments = [
        "--mount",
        "--transfer",
        "fast",
        "--seed",
        "2",
        "--transactions",
        "1",
        "--calm",
        "1",
    ]
    done = execute(sys.executable, "-m", "tools.hosts", *arguments, cwd=CHECKOUT, timeout=280)
    assert "1 partitions" in done.stdout and done.stdout.endswith("no anomaly\n")

"""A little of the soak in tools/databases."""

import pytest

from tools.databases import engines
from tools.databases.soak import Outcome, soak, verify


@pytest.mark.parametrize("engine", engines.NAMES)
def test_no_acknowledged_row_is_lost(shared_mount, engine):
    home = shared_mount.path / engine
    outcome = soak(engine, home, seconds=1.5)
    assert outcome.counts["plain rows"] and outcome.counts["jobs"] >= 5
    assert verify(engine, home, outcome) == []


def test_the_judge_notices_lost_rows_and_rows_of_failed_jobs(tmp_path):
    with engines.opened("wal", tmp_path, create=True) as database:
        database.add("undone", 10)
    assert len(verify("wal", tmp_path, Outcome({"lost"}, {"undone"}))) == 2

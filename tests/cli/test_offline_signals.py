"""A command that is told to stop leaves no unfinished store behind."""

import os
import signal
import subprocess

import pytest

from tests.support.mounts import PATIENCE, environment, wait_until


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_an_import_cleans_up(tmp_path, number):
    (tmp_path / "tree").mkdir()
    for index in range(5000):
        (tmp_path / "tree" / str(index)).touch()
    command = ["txfs", "import", "tree", "store"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment()) as process:
        wait_until(lambda: any(tmp_path.glob(".txfs-unfinished-*/*")))
        process.send_signal(number)
        assert process.wait(PATIENCE) == -number
    assert os.listdir(tmp_path) == ["tree"]

"""`txfs forget` marks hosts as gone, but none that is seen to be alive."""

import contextlib

from tests.support.commands import refusal
from tests.support.mounts import txfs
from txfs.cluster.net.process import ThisProcess
from txfs.cluster.net.shareddisk import SharedDisk
from txfs.store.shared.files import Header, HostFile


def test_forgetting(tmp_path):
    def refused(*words, status=1):
        return refusal(txfs("forget", tmp_path, *words, check=False), status)

    assert "not a txfs store" in refused("--all")
    (tmp_path / "pages").touch()
    with contextlib.closing(SharedDisk(str(tmp_path))) as disk:
        for host, process in (1, b"elsewhere"), (2, ThisProcess().identity):
            (tmp_path / f"safe.{host}").touch()
            HostFile(disk, host).write_header(0, Header(b"id", "etcd", process, "web", 2))
        disk.create("safe.3")
        assert "host 2 on web is still running" in refused("--all")
        assert "host 3 is still running" in refused("1", "3")
    assert "has no host 4; it has host 1 on" in refused("1", "4")
    assert "either" in refused(status=2)
    assert list(tmp_path.glob("gone.*")) == []
    assert txfs("forget", tmp_path, "1", "3").stdout == "forgot host 1 on web\nforgot host 3\n"
    assert {path.name for path in tmp_path.glob("gone.*")} == {"gone.1", "gone.3"}

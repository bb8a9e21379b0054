"""What a process gains from having used a mount before changes nothing that it can see."""

import os

import pytest

import txfs
from txfs.client.protocol import MAX_WRITE, QuickControl


def name_of(handle):
    return os.readlink(f"/proc/self/fd/{handle.descriptor}")


def test_a_name_is_used_again_only_when_all_its_handles_are_closed(mount):
    root = str(mount.path)
    with QuickControl(root) as first:
        name, twin = name_of(first), first.duplicate()
    with twin, QuickControl(root) as second:
        assert name_of(second) != name
    with QuickControl(root) as third:
        assert name_of(third) == name


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_has_names_of_its_own(mount):
    with QuickControl(str(mount.path)) as handle:
        name = name_of(handle)
    if (child := os.fork()) == 0:
        try:
            os._exit(name_of(QuickControl(str(mount.path))) == name)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_requests_on_both_sides_of_each_bound(mount):
    txfs.commit_files(mount.path, {"a": ""})
    for size in range(MAX_WRITE - 70, MAX_WRITE, 7):
        txfs.commit_files(mount.path, {"a": b"'" * size})
        assert (mount.path / "a").read_bytes() == b"'" * size
    for count in 340, 341:
        txfs.commit_files(mount.path, {f"{count}/{name}": "x" for name in range(count)})
        assert len(os.listdir(mount.path / str(count))) == count
    with pytest.raises(txfs.TxfsError, match="is outside"):
        txfs.commit_files(mount.path, {"..": "x"})

"""A walk that takes over from an earlier one skips only the checks that that one has made."""

import errno
import stat

from tests.store.support import new_store, on_volume
from tests.support.posix import fails
from txfs.fs import keys, namespace
from txfs.fs.access import SYSTEM, Caller
from txfs.fs.paths import Walk


def test_a_search_is_allowed_for_one_directory_only():
    def walks(tx):
        for name, mode in (b"open", 0o755), (b"shut", 0o700):
            namespace.create(tx, SYSTEM, keys.ROOT, name, stat.S_IFDIR | mode)
        earlier, later = (Walk(Caller(77, 77, 0), path) for path in (b"open/a", b"shut/a"))
        assert earlier.advance(tx).name == b"a"
        later.catch_up_with(earlier)
        with fails(errno.EACCES):
            later.advance(tx)

    on_volume(new_store(), lambda volume: volume.manager.perform(volume.manager.begin(), walks))

"""Opens an unmounted store for `check`, `import` and `load`."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager

from txfs.backup.hosttree import appearing
from txfs.errors import TxfsError
from txfs.store.disk import HostDisk
from txfs.store.layout import MIRROR_FILE, PAGE_FILE, SAFE_FILE
from txfs.store.mirror.host import open_with_its_mirror
from txfs.store.recovery import Report, open_store
from txfs.store.store import Store, StoreOptions
from txfs.text import show

_MOST_NAMED = 5
Progress = Callable[[int], None]
"""Is told how many more bytes have been handled."""


def no_progress(_: int) -> None:
    pass


def no_note(_: str) -> None:
    pass


def branches_left_out(branches: Iterable[bytes], what: str) -> str | None:
    """A sentence for the user, if there are any. `what` is "dump" or "export"."""
    if not (names := [show(name) for name in branches]):
        return None
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return (
        f"the {what} does not hold the work in the store's branches "
        f"({', '.join(names[:_MOST_NAMED])}{more}); `txfs export --branch` saves one"
    )


@contextmanager
def host_errors() -> Iterator[None]:
    """Turns an error from the host's filesystem into a sentence."""
    try:
        yield
    except TxfsError:
        raise
    except OSError as error:
        where = f"{show(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        raise TxfsError(error.errno or errno.EIO, f"{where}{error.strerror}") from None


@contextmanager
def reading(path: str, salvage: Report | None = None) -> Iterator[Store]:
    """Writes nothing: commits that a crash left in the safe are replayed in memory only.

    Of a mirror, it reads the one side.
    """
    store = open_store(
        HostDisk(path, read_only=True), StoreOptions(read_only=True), salvage=salvage
    )
    try:
        yield store
    finally:
        store.close()


@contextmanager
def writing(path: str) -> Iterator[Store]:
    """A store that does not exist yet appears only if all goes well."""
    if not os.path.lexists(path):
        with host_errors(), appearing(path) as staging, writing(staging) as store:
            yield store
        return
    if all(os.path.lexists(os.path.join(path, name)) for name in (MIRROR_FILE, PAGE_FILE)):
        with closing(open_with_its_mirror(path, StoreOptions())) as store:
            yield store
        return
    disk = HostDisk(path)
    new = not set(disk.names()) - {"lost+found"}
    with closing(open_store(disk, StoreOptions(), create=True)) as store:
        try:
            yield store
        except BaseException:
            for name in (PAGE_FILE, SAFE_FILE) if new else ():
                os.unlink(os.path.join(path, name))
            raise

"""Creates a store, or opens one: the newest whole root, then the safe from that root's tail."""

import contextlib
import errno
import os
from collections.abc import Callable

from txfs.errors import DamageError, TxfsError
from txfs.store.disk import UNFINISHED_FILE, Disk
from txfs.store.durability.replay import replay
from txfs.store.layout import FORMAT_VERSION, MIRROR_FILE, PAGE_FILE, ROOT_SLOTS, SAFE_FILE
from txfs.store.mirror.disk import MirroredDisk
from txfs.store.mirror.record import check_usable_alone
from txfs.store.root import Root, not_a_store, pack_root, read_roots
from txfs.store.safe import Safe
from txfs.store.shared import alone
from txfs.store.shared.files import hosts_in
from txfs.store.space.pool import HOST_IS_FULL
from txfs.store.store import DEFAULT_SAFE_SIZE, Store, StoreOptions

FIRST_FILE = 2
_LEAST_PAGE_FILE = 2 << 20
Report = Callable[[str], None]


def open_store(
    disk: Disk,
    options: StoreOptions,
    *,
    create: bool = False,
    salvage: Report | None = None,
    mirror: MirroredDisk | None = None,
) -> Store:
    """Takes over `disk`, and closes it on failure.

    With `salvage`, which needs a read-only store, damage is reported and passed over where it can
    be. The result is then the longest prefix of the commits that can still be made.

    `mirror` is for `mirror.opening`. Without it, a side of a mirror can only be read.
    """
    try:
        names = set(disk.names()) - {"lost+found"}
        if MIRROR_FILE in names and not mirror:
            check_usable_alone(disk, options.read_only, salvage)
        if PAGE_FILE not in names:
            unfinished = UNFINISHED_FILE in names and names <= {UNFINISHED_FILE, SAFE_FILE}
            if not create or (names and not unfinished):
                raise not_a_store(disk)
            create_store(disk, options)
        return _recover(disk, options, salvage, mirror)
    except BaseException as error:
        disk.close()
        if isinstance(error, DamageError):
            raise DamageError(
                f"the store {disk.label} is damaged: {error}; "
                "`txfs export --salvage` saves what it still holds"
            ) from None
        if isinstance(error, OSError) and not isinstance(error, TxfsError):
            message = f"cannot open the store {disk.label}: {error.strerror}"
            raise TxfsError(error.errno or errno.EIO, message) from None
        raise


def _check_max_size(options: StoreOptions, safe_size: int) -> None:
    safe_size = options.safe_size or safe_size
    if options.max_size is not None and options.max_size < safe_size + _LEAST_PAGE_FILE:
        raise TxfsError(
            errno.EINVAL,
            f"max_size leaves no room for files beside a safe_size of {safe_size >> 10}K; "
            f"raise it to {(safe_size + _LEAST_PAGE_FILE) >> 10}K or more, or lower safe_size",
        )


def create_store(disk: Disk, options: StoreOptions) -> None:
    """The page file gets its name last. Until then its other name marks the files as ours.

    If another machine has made the store meanwhile, that one stays.
    """
    _check_max_size(options, DEFAULT_SAFE_SIZE)
    safe_size = options.safe_size or DEFAULT_SAFE_SIZE
    salt = int.from_bytes(os.urandom(8))
    root = Root(os.urandom(16), salt, 0, 0, FIRST_FILE, safe_size, 0, None, None, FORMAT_VERSION)
    disk.create(UNFINISHED_FILE)
    disk.sync_directory()
    try:
        disk.create(SAFE_FILE)  # Nothing is written before: only its lock reaches other machines.
    except FileExistsError:
        if PAGE_FILE not in disk.names():
            raise
    if PAGE_FILE in disk.names():
        with contextlib.suppress(FileNotFoundError):
            disk.remove(UNFINISHED_FILE)
        return
    if disk.size(SAFE_FILE):
        disk.resize(SAFE_FILE, 0)
    safe = Safe(disk, root.store_id, salt, safe_size, 0)
    safe.write_identity()
    safe.prewrite(0, safe_size)
    disk.write(UNFINISHED_FILE, 0, pack_root(root) * ROOT_SLOTS)
    disk.sync(UNFINISHED_FILE)
    disk.sync_directory()
    disk.rename(UNFINISHED_FILE, PAGE_FILE)


def _recover(
    disk: Disk, options: StoreOptions, salvage: Report | None, mirror: MirroredDisk | None
) -> Store:
    if hosts_in(disk.names()) and not options.read_only:
        alone.take_back(disk, options)
    roots = read_roots(disk)
    root = max(filter(None, roots), key=lambda root: root.rank)
    if root.hosts is not None or hosts_in(disk.names()):
        root = alone.root_of_shared(disk, options.read_only, salvage)
    _check_max_size(options, root.safe_size)
    store = Store(disk, root, options, mirror)
    for step in (Store.load_catalog, replay):
        try:
            step(store)
        except OSError as error:
            if not salvage or error.errno != errno.EIO:
                raise
            own = isinstance(error, TxfsError)
            salvage(str(error) if own else f"{SAFE_FILE} cannot be read: {error.strerror}")
    store.pages.mender.is_unused = store.space.pool.has_unused
    if options.read_only:
        with contextlib.suppress(OSError):  # Only the figures for space depend on it.
            store.space.pool.find_holes(may_punch=False)
        return store
    # What was just read may exist in the host's cache alone, after a kill or a failed sync.
    # It is all written again before anything builds on it.
    disk.sync_directory()
    try:
        store.safe.fill_holes()
    except OSError as error:
        if error.errno not in HOST_IS_FULL:
            raise
        raise TxfsError(
            errno.ENOSPC,
            f"the store {disk.label} is a sparse copy, and its disk has no room for all of "
            f"{SAFE_FILE}; make room there, or mount it with -o ro",
        ) from None
    store.roots.settle_roots(roots)
    store.space.pool.find_holes(may_punch=True)
    if not store.safe.identity_is_whole():
        store.safe.write_identity()
    if not store.commits.all_forced or not root.tree:
        store.force()
    if options.safe_size and options.safe_size != store.safe.size:
        store.safe.resize(options.safe_size)
        store.force()
        store.safe.trim()
    store.budget.restore_margin()
    return store

"""An operator's word that crashed hosts will never write to the store again.

No other host can know that of a process on another machine, which may only be paused.
"""

import contextlib
import errno
from collections.abc import Sequence

from txfs.cluster.net.process import ThisProcess
from txfs.cluster.net.shareddisk import SharedDisk
from txfs.errors import TxfsError
from txfs.store.layout import PAGE_FILE
from txfs.store.root import not_a_store
from txfs.store.shared.files import HostFile, gone_name, hosts_in
from txfs.text import show


def forget(store: str, hosts: Sequence[int] | None) -> list[str]:
    """Marks these hosts as gone, or all for None, unless one is seen to be alive.

    Returns a description of each that was not marked before.
    """
    with contextlib.closing(SharedDisk(store)) as disk:
        names = disk.names()
        if PAGE_FILE not in names:
            raise not_a_store(disk)
        known = hosts_in(names)
        staying = {host: HostFile(disk, host) for host in known if gone_name(host) not in names}
        if unknown := sorted(set(hosts or ()) - set(known)):
            listed = ", ".join(map(_describe, staying.values())) or "none"
            raise TxfsError(
                errno.ENOENT, f"the store {disk.label} has no host {unknown[0]}; it has {listed}"
            )
        chosen = [file for host, file in staying.items() if hosts is None or host in hosts]
        if alive := [file for file in chosen if _is_alive(disk, file)]:
            raise TxfsError(
                errno.EBUSY,
                f"{_describe(alive[0])} is still running, so no host was forgotten; "
                "unmount the store there, or kill its daemon",
            )
        described = list(map(_describe, chosen))
        for file in chosen:
            file.mark_gone()
        return described


def _is_alive(disk: SharedDisk, file: HostFile) -> bool:
    header = file.header()
    return disk.is_locked(file.name) or bool(header and ThisProcess().is_alive(header.process))


def _describe(file: HostFile) -> str:
    header = file.header()
    return f"host {file.host}" + (f" on {show(header.name)}" if header else "")

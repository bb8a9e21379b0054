"""Who has a file in the store, and so may have written to it. Every call blocks."""

import errno
from dataclasses import dataclass

from msgspec.structs import replace

from txfs.cluster.surroundings import Process
from txfs.errors import DamageError, TxfsError
from txfs.store.disk import Disk
from txfs.store.layout import PAGE, PAGE_FILE, pages_for
from txfs.store.root import Root, pack_root, read_roots, upgraded
from txfs.store.shared.files import FILES_MISSING, Header, HostFile, gone_name, hosts_in
from txfs.store.shared.merging import newest_root
from txfs.text import show


@dataclass(frozen=True)
class Entry:
    file: HostFile
    header: Header | None
    has_left: bool
    """It, or an operator, has said that it is gone."""
    is_dead: bool

    @property
    def is_gone(self) -> bool:
        return self.has_left or self.is_dead


def take_census(disk: Disk, process: Process) -> dict[int, Entry]:
    names, entries = disk.names(), {}
    for host in hosts_in(names):
        header = (file := HostFile(disk, host)).header()
        is_dead = header is not None and process.is_gone(header.process)
        entries[host] = Entry(file, header, gone_name(host) in names, is_dead)
    return entries


def require_one_etcd(disk: Disk, census: dict[int, Entry], etcd: str) -> None:
    for host, entry in census.items():
        if entry.header and entry.header.etcd != etcd and not entry.has_left:
            raise TxfsError(
                errno.EINVAL,
                f"the store {disk.label} is shared through another etcd cluster, by host {host} on "
                f"{show(entry.header.name)}; name that one in etcd=. If it is lost for good, stop "
                "all hosts and run `txfs forget --all` on the store",
            )


def ends(disk: Disk, census: dict[int, Entry], besides: int) -> tuple[int, int]:
    """The first page and the first file number that no other coordinator can have handed out."""
    headers = [entry.header for host, entry in census.items() if entry.header and host != besides]
    pages = max([pages_for(disk.size(PAGE_FILE)), *(header.pages_end for header in headers)])
    return pages, max([0, *(header.files_end for header in headers)])


def remove_if_unlisted(disk: Disk, file: HostFile, leaders: set[int]) -> None:
    """For a host that is gone without having run. Only `leaders` can have put it into a root.

    Else its file would stay until an epoch begins, and each try at that would leave another.
    """
    names = disk.names()
    hosts = hosts_in(names)
    if all(host not in hosts or gone_name(host) in names for host in leaders):
        roots = [HostFile(disk, host).root() for host in hosts]
        is_listed = any(root and file.host in (root.hosts or ()) for root in roots)
        # A store that is marked as shared has to keep some host's file, so the oldest stays.
        is_needed = hosts[:1] == [file.host] and newest_root(disk).hosts is not None
        if not (is_listed or is_needed):
            file.remove()


def require_hosts_files(disk: Disk) -> None:
    """Without them, a host would begin from the root of the day on which the sharing began."""
    is_shared = newest_root(disk).hosts is not None
    if is_shared and not hosts_in(disk.names()):
        raise DamageError(f"the store {disk.label} is damaged: {FILES_MISSING}")


def mark_shared(disk: Disk) -> None:
    """From here on no release takes it for a lone store, even if the hosts' files go missing."""
    found: list[Root | None] = read_roots(disk)
    root = max(filter(None, found), key=lambda root: root.rank)
    if all(one and one.hosts is not None for one in found):
        return
    disk.sync(PAGE_FILE)
    newest = found.index(root)
    for slot in (1 - newest, newest):
        disk.write(PAGE_FILE, slot * PAGE, pack_root(replace(upgraded(root), hosts=())))
        disk.sync(PAGE_FILE)

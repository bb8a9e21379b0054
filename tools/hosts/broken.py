"""Hosts that lack one of their defences, to show that the checker notices."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

from msgspec.structs import replace
from trio.lowlevel import Task, current_task

from txfs.cluster.membership.coordinator import Coordinator
from txfs.cluster.membership.grants import Grants
from txfs.cluster.messages import Grant
from txfs.cluster.replica import log
from txfs.cluster.replica.horizon import Horizons
from txfs.cluster.replica.log import SharedQueue
from txfs.cluster.replica.writer import SharedWriter
from txfs.cluster.standing import Standing
from txfs.cluster.tokens.cache import Tokens
from txfs.store.root import Root
from txfs.store.shared import files
from txfs.store.shared.files import HostFile, hosts_in

Fault = Callable[[], AbstractContextManager[Any]]

_confirm, _check = Standing.confirm, Standing.check
_recover, _follow, _take_grant = Coordinator._recover, SharedQueue.follow, Tokens._take_grant
_payloads = HostFile.payloads


async def _nothing(*_: object) -> None:
    return


def _unconfirmed(name: str) -> Fault:
    """Within this method of the writer, `confirm` returns at once."""
    method, inside = getattr(SharedWriter, name), set[Task]()

    async def trusting(*arguments: object) -> None:
        inside.add(task := current_task())
        try:
            await method(*arguments)
        finally:
            inside.remove(task)

    async def confirm(standing: Standing) -> None:
        if current_task() not in inside:
            await _confirm(standing)

    return lambda: _together(
        patch.object(SharedWriter, name, trusting), patch.object(Standing, "confirm", confirm)
    )


@contextlib.contextmanager
def _together(*patches: AbstractContextManager[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for one in patches:
            stack.enter_context(one)
        yield


def _payloads_of_all(file: HostFile, root: Root) -> list[bytes]:
    found = _payloads(file, root)
    for host in set(hosts_in(file._disk.names())).difference(root.hosts or ()):
        with contextlib.suppress(OSError):
            found += _payloads(HostFile(file._disk, host), root)
    return found


def _old_batches() -> AbstractContextManager[Any]:
    """The salt of each epoch, and the root's list of hosts. Either alone would keep them out."""
    return _together(
        patch.object(files, "salt_in", lambda root: root.salt),
        patch.object(log, "salt_in", lambda root: root.salt),
        patch.object(HostFile, "payloads", _payloads_of_all),
    )


async def _recover_all_pages(coordinator: Coordinator, *arguments: Any) -> None:
    await _recover(coordinator, *arguments)
    if coordinator._suspects:
        await coordinator._take_unclaimed()


def _check_epoch_only(standing: Standing) -> None:
    if not standing.running:
        _check(standing)


def _follow_unlogged(queue: SharedQueue, number: int, segment: bytes, durable: bool) -> None:
    _follow(queue, number, segment, True)


def _take_unverified(tokens: Tokens, sender: int, grant: Grant) -> None:
    _take_grant(tokens, sender, replace(grant, commit=0))


def _with(owner: object, name: str, value: object) -> Fault:
    return lambda: patch.object(owner, name, value)


FAULTS: dict[str, Fault] = {
    "unconfirmed-batches": _unconfirmed("_write"),
    "unconfirmed-forces": _unconfirmed("_complete"),
    "old-roots": _with(Root, "rank", property(lambda root: (0, root.generation))),
    "old-batches": _old_batches,
    "reused-grants": _with(Coordinator, "_recover", _recover_all_pages),
    "unrecorded-grants": _with(Grants, "_claim", _nothing),
    "leaseless-answers": _with(Standing, "check", _check_epoch_only),
    "hasty-recovery": _with(Coordinator, "_outwait", _nothing),
    "unlogged-shipments": _with(SharedQueue, "follow", _follow_unlogged),
    "unverified-tokens": _with(Tokens, "_take_grant", _take_unverified),
    "early-reuse": _with(Horizons, "have_all_adopted", lambda *_: True),
}

"""The commands for snapshots and dumps. They mean the mount's, to whichever tree they are sent."""

import contextlib

import trio

from txfs.backup import dumpformat, dumping, opening
from txfs.changes import restoring
from txfs.control import syntax
from txfs.control.call import Call, Command
from txfs.control.replies import Reply, require_administrator
from txfs.control.syntax import Arguments
from txfs.fs.bypath import Perform
from txfs.store.btree import Tree
from txfs.text import decode
from txfs.txn.transaction import Options


def _administer(call: Call, arguments: Arguments, synopsis: str) -> list[bytes]:
    require_administrator(call.session.caller)
    return arguments.expect(synopsis)


def kept(call: Call, stack: contextlib.ExitStack, name: bytes) -> Tree:
    """A snapshot's tree, which stays readable even if the snapshot is deleted."""
    store = call.realms.mount.volume.store
    snapshot = store.snapshot(name)
    stack.enter_context(store.space.keeping(snapshot.number))
    return store.snapshot_tree(snapshot)


async def create(call: Call) -> None:
    [name] = _administer(call, call.arguments(), "NAME")
    await call.realms.mount.volume.create_snapshot(syntax.name(name))


async def delete(call: Call) -> None:
    [name] = _administer(call, call.arguments(), "NAME")
    await call.realms.mount.lifecycle.delete_snapshot(name)


async def list_all(call: Call) -> Reply:
    _administer(call, call.arguments(), "")
    volume, listed = call.realms.mount.volume, []
    for snapshot in volume.store.snapshots.copy():
        await trio.lowlevel.checkpoint()
        if snapshot in volume.store.snapshots:
            entry = {"name": decode(snapshot.name), "created": snapshot.created_ns / 1e9}
            listed.append({**entry, "bytes": await volume.writer.snapshot_bytes(snapshot)})
    return {"snapshots": listed}


async def restore(call: Call) -> None:
    """Into the tree, and the transaction, that got the command."""
    name, *path = _administer(call, call.arguments(), "NAME [PATH]")
    lifecycle = call.realm.lifecycle

    async def work(perform: Perform) -> None:
        await restoring.Restorer(perform, tree, call.realm.views.is_open).restore(b"".join(path))

    with contextlib.ExitStack() as stack:
        tree = kept(call, stack, name)
        await lifecycle.atomically(call.session, Options(), lifecycle.heeding_locks(work))


async def dump(call: Call) -> Reply:
    arguments, store = call.arguments(valued=["since"]), call.realms.mount.volume.store
    [name], since = _administer(call, arguments, "SNAPSHOT"), arguments.value("since")
    base = None if since is None else store.snapshot(since)
    stream = dumping.dump(store, store.snapshot(name), base)
    stack = contextlib.ExitStack()
    for one in filter(None, (name, since)):
        kept(call, stack, one)
    call.session.follow_with(stream, stack.close, dumpformat.MAX_FRAME)
    return {"note": opening.branches_left_out(store.branches, "dump")}


COMMANDS: dict[str, Command] = {
    "snapshot create": create,
    "snapshot delete": delete,
    "snapshot list": list_all,
    "snapshot restore": restore,
    "dump": dump,
}

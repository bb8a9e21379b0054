"""The commands for branches. They mean the mount's, to whichever tree they are sent."""

from typing import Literal

import trio

from txfs.changes import merging
from txfs.control.call import Call, Command
from txfs.control.replies import Reply
from txfs.control.syntax import SELECTION, Arguments, usage
from txfs.errors import TxfsError
from txfs.fs.bypath import Perform
from txfs.text import decode, show
from txfs.txn.transaction import Options


async def create(call: Call) -> None:
    arguments = call.arguments(valued=["from"])
    [name] = arguments.expect("NAME")
    await call.realm.volume.create_branch(name, call.session.caller.uid, arguments.value("from"))


async def delete(call: Call) -> None:
    [name] = call.arguments().expect("NAME")
    caller = call.session.caller
    await call.realms.delete_branch(call.realms.branch(caller, name), caller)


async def list_all(call: Call) -> Reply:
    call.arguments().expect("")
    volume, listed = call.realms.mount.volume, []
    for branch in call.realms.branches_of(call.session.caller):
        await trio.lowlevel.checkpoint()
        try:
            held = await volume.branch_bytes(branch.name)
        except TxfsError:
            if branch.deleted:
                continue
            held = None  # It is damaged, which must not hide the others.
        entry = {"name": decode(branch.name), "uid": branch.uid}
        listed.append({**entry, "created": branch.created_ns / 1e9, "bytes": held})
    return {"branches": listed}


async def merge(call: Call) -> None:
    arguments = call.arguments(["delete"], ["prefer", "expect", *SELECTION])
    [name], selection = arguments.expect("NAME"), arguments.selection()
    prefer, expect = _preference(arguments), arguments.value("expect")
    session, mount = call.session, call.realms.mount
    if session.tx:
        raise usage("a merge is a transaction of its own; run it outside this one")
    realm, seen = call.realms.branch(session.caller, name), 0
    await realm.lifecycle.flush_plain(session)
    if arguments.flag("delete"):
        await call.realms.require_idle(realm, session.caller)
        await realm.volume.orphans.reclaim()

    async def work(perform: Perform) -> None:
        nonlocal seen
        token, is_open = None if expect is None else decode(expect), mount.views.is_open
        merged = await merging.merge(
            perform, realm.volume, session.caller, is_open, selection, prefer, token
        )
        seen = merged.number

    await mount.lifecycle.atomically(session, Options(), mount.lifecycle.heeding_locks(work))
    if arguments.flag("delete"):
        try:
            await call.realms.delete_branch(realm, session.caller, merged=seen)
        except TxfsError as error:
            message = f"the branch {show(name)} was merged, but not deleted: {error}"
            raise TxfsError(error.errno, message) from None


def _preference(arguments: Arguments) -> Literal["branch", "mount"] | None:
    if not arguments.flag("prefer"):
        return None
    return "mount" if arguments.chooses("prefer", "branch", "mount") else "branch"


COMMANDS: dict[str, Command] = {
    "branch create": create,
    "branch delete": delete,
    "branch list": list_all,
    "branch merge": merge,
}

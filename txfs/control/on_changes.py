"""The commands that show changes, and the one that takes some back."""

import contextlib
import json
from weakref import WeakValueDictionary

import trio

from txfs.changes import diff as diffs
from txfs.changes import listing, merging, reverting
from txfs.changes.packed import Text
from txfs.control import on_snapshots
from txfs.control.call import Call, Command
from txfs.control.replies import require_administrator
from txfs.control.syntax import SELECTION, Arguments, usage
from txfs.fs.bypath import Perform
from txfs.store.btree import Tree
from txfs.store.compare import differences
from txfs.store.stalls.attempts import repeating
from txfs.txn.changes import Changes
from txfs.txn.transaction import Options
from txfs.txn.versions import Fixed, Reader

_FORMS = ("patch", "stat")
_OPENING = '{"ok": true, "changes": '
_turns: WeakValueDictionary[int, trio.Lock] = WeakValueDictionary()


def _turn_of(call: Call) -> trio.Lock:
    """A comparison can take much memory, so each user's go one at a time."""
    return _turns.setdefault(call.session.caller.uid, trio.Lock())


async def diff(call: Call) -> Text:
    arguments = call.arguments(_FORMS, ["since", *SELECTION])
    tx, since = call.named_transaction(arguments), arguments.value("since")
    await call.realm.lifecycle.flush(call.session, tx)
    async with _turn_of(call):
        await call.realm.views.resumed(tx)
        tx.check_usable()
        old = Changes(Tree(tx.store.nodes)) if since is None else tx.saved(since)
        with tx.workspace.frozen() as new:
            sides = tx.unlocked(lambda: old), tx.unlocked(lambda: new)
            try:
                return await _changes(call, arguments, *sides, old.tree, new.tree)
            finally:
                tx.check_usable()  # If it ended meanwhile, what was read counts for nothing.


async def snapshot_diff(call: Call) -> Text:
    arguments, mount = call.arguments(_FORMS, SELECTION), call.realms.mount
    require_administrator(call.session.caller)
    with contextlib.ExitStack() as stack:
        trees = [on_snapshots.kept(call, stack, name) for name in arguments.expect("OLD [NEW]")]
        if len(trees) == 1:
            await mount.lifecycle.flush_plain(call.session)
            trees.append(mount.volume.store.tree)
            stack.enter_context(mount.volume.store.space.keeping(trees[1].number))
        old, new = trees
        return await _changes(call, arguments, Fixed(old), Fixed(new), old, new)


async def _changes(
    call: Call, arguments: Arguments, old: Reader, new: Reader, old_tree: Tree, new_tree: Tree
) -> Text:
    selection, (patch, stat) = arguments.selection(), map(arguments.flag, _FORMS)

    async def write_reply() -> Text:
        reply, changed = Text(), (key for key, _, _ in differences(old_tree, new_tree))
        reply.write(_OPENING)
        found = diffs.Diff(old, new, call.session.caller)
        await listing.write_changes(reply, found, changed, patch, selection, stat)
        reply.write("}\n")
        return reply

    return await repeating(write_reply)


async def branch_diff(call: Call) -> Text:
    arguments, caller = call.arguments(_FORMS, SELECTION), call.session.caller
    name, *paths = arguments.expect("NAME [PATH...]")
    realm, selection = call.realms.branch(caller, name), arguments.selection(paths)
    patch, stat = map(arguments.flag, _FORMS)

    async def write_reply() -> Text:
        reply = Text()
        reply.write(_OPENING)
        token = await merging.write_branch_diff(reply, realm.volume, caller, selection, patch, stat)
        reply.write(f', "token": {json.dumps(token)}}}\n')
        return reply

    await realm.lifecycle.flush_plain(call.session)
    async with _turn_of(call):
        return await repeating(write_reply)


async def revert(call: Call) -> None:
    paths, (session, realm) = call.arguments().expect("PATH..."), (call.session, call.realm)

    async def work(perform: Perform) -> None:
        if session.tx:
            with realm.views.paused(session.tx):
                await reverting.revert(perform, session.caller, paths)
        else:
            is_open = realm.views.is_open
            await reverting.revert_in_branch(perform, realm.volume, session.caller, is_open, paths)

    if session.tx:
        return await realm.lifecycle.atomically(session, Options(), work)
    if not realm.volume.branch:
        raise usage(
            "revert works in a transaction or a branch; on the mount itself, restore a snapshot"
        )
    await call.realms.branch(session.caller, realm.branch.name).lifecycle.flush_plain(session)
    await realm.lifecycle.atomically(session, Options(), realm.lifecycle.heeding_locks(work))


COMMANDS: dict[str, Command] = {
    "diff": diff,
    "snapshot diff": snapshot_diff,
    "branch diff": branch_diff,
    "revert": revert,
}

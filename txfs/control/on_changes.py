"""The commands that show changes."""

import contextlib
from weakref import WeakValueDictionary

import trio

from txfs.changes.diff import Diff
from txfs.changes.listing import write_changes
from txfs.changes.packed import Text
from txfs.control import on_snapshots
from txfs.control.call import Call, Command
from txfs.control.replies import require_administrator
from txfs.control.session import Session
from txfs.store.btree import Tree
from txfs.store.compare import differences
from txfs.txn.changes import Changes
from txfs.txn.versions import Fixed, Reader

_turns: WeakValueDictionary[int, trio.Lock] = WeakValueDictionary()


def _turn_of(call: Call) -> trio.Lock:
    """A diff can take much memory, so each user's go one at a time."""
    return _turns.setdefault(call.session.caller.uid, trio.Lock())


async def diff(call: Call) -> Text:
    arguments = call.arguments(["patch"], ["since"])
    tx, since = call.named_transaction(arguments), arguments.value("since")
    await call.realm.lifecycle.flush(call.session, tx)
    async with _turn_of(call):
        tx.check_usable()
        old = Changes(Tree(tx.store.nodes)) if since is None else tx.saved(since)
        with tx.workspace.frozen() as new:
            sides = tx.unlocked(lambda: old), tx.unlocked(lambda: new)
            try:
                return await _changes(
                    call.session, *sides, old.tree, new.tree, arguments.flag("patch")
                )
            finally:
                tx.check_usable()  # If it ended meanwhile, what was read counts for nothing.


async def snapshot_diff(call: Call) -> Text:
    arguments = call.arguments(["patch"])
    require_administrator(call.session.caller)
    with contextlib.ExitStack() as stack:
        old, new = (on_snapshots.kept(call, stack, name) for name in arguments.expect("OLD NEW"))
        return await _changes(
            call.session, Fixed(old), Fixed(new), old, new, arguments.flag("patch")
        )


async def _changes(
    session: Session, old: Reader, new: Reader, old_tree: Tree, new_tree: Tree, patch: bool
) -> Text:
    reply, changed = Text(), (key for key, _, _ in differences(old_tree, new_tree))
    reply.write('{"ok": true, "changes": ')
    await write_changes(reply, Diff(old, new, session.caller), changed, patch)
    reply.write("}\n")
    return reply


COMMANDS: dict[str, Command] = {"diff": diff, "snapshot diff": snapshot_diff}

"""Makes again the commits that a root lacks: those in its safe, or in the safes of all hosts."""

from collections.abc import Iterator

from txfs.errors import DamageError
from txfs.store.disk import Disk
from txfs.store.draft import Draft
from txfs.store.layout import SAFE_FILE, decode
from txfs.store.records import RECORDS, SEGMENTS, Segment
from txfs.store.root import Root
from txfs.store.safe import Safe
from txfs.store.shared.merging import merged_safes
from txfs.store.steps import Steps, at_once
from txfs.store.store import BranchStore, Store

_RECORDS_PER_STEP = 64


def replay(store: Store) -> None:
    """For a store that has just been made from its root."""
    for segment in segments_after(store.disk, store.root, store.safe):
        if segment.spilled:
            store.space.pool.claim(segment.spilled.runs)
            store.space.retire(segment.spilled.runs)
        at_once(commit_again(store, segment))
        store.commits.reached(segment.number)


def segments_after(disk: Disk, root: Root, safe: Safe) -> Iterator[Segment]:
    """In order. Damage is raised after those that come before it. `safe` is a lone mount's."""
    if root.hosts:
        yield from merged_safes(disk, root)
        return
    if SAFE_FILE not in disk.names():
        raise DamageError(f"{SAFE_FILE} is missing, and with it any commits since the last force")
    safe.identity_is_whole()
    (payloads, more_were_lost), number = safe.recover(), root.number
    for payload in payloads:
        for segment in decode(SEGMENTS, payload, "a batch of the safe"):
            # A force holds the segments that were still queued when it began.
            if segment.number > root.number:
                number = segment.number
                yield segment
    if more_were_lost:
        raise DamageError(f"the safe is unreadable after commit {number}, and later commits follow")


def commit_again(store: Store, segment: Segment) -> Steps[None]:
    """Only the last step changes the store."""
    if segment.number != store.number + 1:
        raise DamageError(f"the safe lacks commit {store.number + 1}")
    if segment.branch is None:
        yield from _replay_records(store, segment)
    elif branch := store.branches.with_identity(segment.branch):
        yield from _replay_records(BranchStore(store, branch), segment)
    elif store.accounted:
        raise DamageError(f"commit {segment.number} is to a branch that the catalog lacks")
    else:
        store.pass_over_commit()
    store.skip_files_below(segment.next_file)


def _replay_records(store: Store, segment: Segment) -> Steps[None]:
    records = segment.records
    if segment.spilled:
        first = decode(RECORDS, store.pages.read_blob(segment.spilled), "a commit segment")
        records = first + records
    draft = Draft(store.tree.fork(segment.number), store.options.whole_pages)
    for count, record in enumerate(records, 1):
        draft.replay(record)
        if count % _RECORDS_PER_STEP == 0:
            yield
    if store.branch and (draft.prepared or draft.resolved):
        raise DamageError("the safe has a prepared transaction in a branch")
    store.replayed(draft)

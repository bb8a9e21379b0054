"""Decides, from what two sides hold, whether they are in step, or which one leads. Writes nothing.

Commit numbers cannot decide it. After a crash one side may hold a commit that was never answered,
while the other goes on alone and gives that number to a different one. So marks decide, and the
sides' histories expose a side that is an old copy, whose mark or lack of one is out of date.
"""

import errno
from typing import NamedTuple

from txfs.errors import TxfsError
from txfs.store.layout import PAGE_FILE
from txfs.store.mirror.parting import first_parting, has_all, has_later_batches, may_have_more
from txfs.store.mirror.record import Record, incomplete
from txfs.store.mirror.side import Side, generations_beside
from txfs.store.repair.mender import holds, read_runs


class Lead(NamedTuple):
    leader: Side
    knows_what_is_lacking: bool = False
    """Whether its mark lists what the other side lacks. If not, all pages in use are copied."""


def judge(store: Side, mirror: Side) -> Lead | None:
    """None if they are in step. Both hold files. Raises if they do not belong together."""
    _check_related(store, mirror)
    for one, other in (store, mirror), (mirror, store):
        if other.record and other.record.incomplete:
            check_whole(one)
            _check_not_behind(one, other, other.record)
            mark = one.record and one.record.mark
            return Lead(one, bool(mark and mark.identity == other.record.follows))
    for side in store, mirror:
        if not side.records.exists:
            raise _no_pair(store, mirror)
    if store.record and mirror.record:
        return _by_records(store, store.record, mirror, mirror.record)
    for one, other in (store, mirror), (mirror, store):
        if one.record:
            return _with_a_lost_record(one, one.record, other)
    raise undecided(store, mirror, "neither has a readable record of the other")


def has_more(other: Side, side: Side) -> bool:
    """Whether `side` alone would lack something. Raises if they have diverged."""
    if lead := judge(side, other):
        return lead.leader is other
    return not side.root or has_later_batches(other, side)


def check_whole(side: Side) -> None:
    if side.record and side.record.incomplete:
        raise incomplete(side.label, side.record)


def _check_not_behind(whole: Side, partial: Side, its: Record) -> None:
    """The partial side may have followed another leader, and be all that is left of its commits."""
    ahead = steps_ahead(its, whole.record) if whole.record else None
    if not (its.history and whole.root and partial.root and partial.has_files):
        return
    if ahead is not None and ahead <= 0:
        return
    # A crash can leave its history ahead as well, but only before it has taken any commit.
    if partial.root.number > whole.root.number or has_later_batches(partial, whole):
        raise undecided(whole, partial, "the second is incomplete, but has the later commits")


def _check_related(store: Side, mirror: Side) -> None:
    for side, other in (store, mirror), (mirror, store):
        identity = side.store_id()
        if identity is None and not (side.records.exists and _shares_pages(side, other)):
            raise TxfsError(
                errno.ENOTEMPTY,
                f"{side.label} holds files that are not a side of this store; "
                "a side needs a directory of its own. If it was one, and is damaged beyond "
                "recognition, empty it",
            )
    if len({store.store_id(), mirror.store_id()} - {None}) > 1:
        raise TxfsError(
            errno.EEXIST,
            f"{mirror.label} holds another store than {store.label} does; "
            "name this store's own mirror, or an empty directory for a new one",
        )


def _shares_pages(side: Side, other: Side) -> bool:
    """For a side that is so damaged that it names no store."""
    places = filter(None, (other.root.tree, other.root.catalog) if other.root else ())
    return any(
        holds(place, read_runs(side.disk, PAGE_FILE, place.runs_of(copy)))
        for place in places
        for copy in (0, 1)
    )


def steps_ahead(one: Record, other: Record) -> int | None:
    """By how much one history is longer. None unless one of them continues the other."""
    for sign, longer, shorter in (1, one.history, other.history), (-1, other.history, one.history):
        if shorter and shorter[-1] in longer:
            return sign * longer[::-1].index(shorter[-1])
    return None


def _has_changed(side: Side) -> bool:
    return bool(side.record and side.record.mark and side.record.mark.changed)


def _by_records(store: Side, its: Record, mirror: Side, others: Record) -> Lead | None:
    ahead = steps_ahead(its, others)
    if ahead is None or (_has_changed(store) and _has_changed(mirror)):
        raise diverged(store, mirror)
    if abs(ahead) > 1:  # One step is a crash between the two writes of an opening.
        newer, older = (store, mirror) if ahead > 0 else (mirror, store)
        if _has_changed(older):
            raise diverged(store, mirror)
        return Lead(newer)
    if not (its.mark or others.mark):
        return _unmarked(store, mirror)

    def claim(side: Side) -> tuple[bool, bool, bool, int]:
        marked = bool(side.record and side.record.mark)
        usable = side.has_files and side.root is not None
        return _has_changed(side), usable, marked, side.root.number if side.root else 0

    leader, other = sorted((store, mirror), key=claim, reverse=True)
    mark = leader.record and leader.record.mark
    if not (mark and other.root and other.has_files):
        return Lead(leader)
    least, greatest = mark.generations
    parting = first_parting(leader) if other.root.generation >= least else None
    if parting and may_have_more(other, parting):
        if mark.changed or not has_all(other, parting):
            raise has_missed(leader, other)
        return Lead(other)
    if its.mark and others.mark:
        return Lead(leader)
    if other.root.generation > greatest:  # The leader is a copy from the time that they were one.
        if mark.changed:
            raise diverged(store, mirror)
        return Lead(other)
    return Lead(leader, other.root.generation >= least)


def _unmarked(store: Side, mirror: Side) -> Lead | None:
    """They are in step, unless one has lost a file or is a copy from earlier in the same mount."""
    for one, other in (store, mirror), (mirror, store):
        if one.root and other.root and one.root.generation > generations_beside(other.roots)[1]:
            return Lead(one)
    for one, other in (store, mirror), (mirror, store):
        if not other.has_files:
            return Lead(one)
    return None


def _with_a_lost_record(known: Side, record: Record, lost: Side) -> Lead | None:
    """The lost one may have had a mark, so its roots have to show that it is not ahead."""
    greatest = record.mark.generations[1] if record.mark else generations_beside(known.roots)[1]
    if lost.root and lost.root.generation > greatest:
        raise seems_newer(lost, known)
    return Lead(known) if record.mark else _unmarked(known, lost)


def undecided(one: Side, other: Side, why: str) -> TxfsError:
    return TxfsError(
        errno.EINVAL,
        f"cannot mount {one.label} with {other.label}: {why}. Both are as they were. Look at each "
        "with 'txfs export', or mounted with -o ro,degraded, and save what you need from the one "
        "that you give up. Then empty that directory, and mount again",
    )


def diverged(one: Side, other: Side) -> TxfsError:
    return undecided(
        one, other, "they have diverged, and each may have commits that the other lacks"
    )


def has_missed(alone: Side, other: Side) -> TxfsError:
    return undecided(
        alone,
        other,
        "they have diverged. The first went on alone, and after a crash could not recover all "
        "of the last commits, which the second may have",
    )


def seems_newer(lost: Side, known: Side) -> TxfsError:
    return undecided(lost, known, "the first seems newer, but its record of the other is damaged")


def _no_pair(store: Side, mirror: Side) -> TxfsError:
    return undecided(store, mirror, "they are copies of one store, but not each other's mirror")

"""A mirror's work in the background of a mount, and its report."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any

import trio

from txfs.errors import describe
from txfs.store.layout import PAGE
from txfs.store.mirror.catchup import CatchUp
from txfs.store.mirror.disk import MirroredDisk
from txfs.store.mirror.side import Absent, Side, State
from txfs.store.repair.pacing import giving_way
from txfs.store.store import Store

log = logging.getLogger(__name__)

_PROBE_SECONDS = 1.0


async def keep(store: Store, scrub: Callable[[], Awaitable[object]]) -> None:
    """Lets a side catch up, scrubs one that is in doubt, and notices one whose files have gone."""
    if not (mirror := store.mirror) or store.options.read_only:
        return
    if side := mirror.catching_up:
        try:
            await _catch_up(store, mirror, side, scrub)
        except OSError as error:
            log.error("%s cannot catch up (%s); mount the store again", side.label, describe(error))
            side.error = describe(error)
    async with trio.open_nursery() as nursery:
        if mirror.wants_scrub:
            nursery.start_soon(_even_out, scrub)
        await _watch(mirror)


async def _even_out(scrub: Callable[[], Awaitable[object]]) -> None:
    log.info("scrubbing, since one side has been found to lack something that the other has")
    try:
        await scrub()
    except OSError as error:
        log.error("the scrub has stopped (%s); run 'txfs scrub'", describe(error))
    else:
        log.info("the scrub has ended")


async def _watch(mirror: MirroredDisk) -> None:
    while len(mirror.current()) > 1:
        await trio.sleep(_PROBE_SECONDS)
        await trio.to_thread.run_sync(mirror.probe, limiter=trio.CapacityLimiter(1))


async def _catch_up(
    store: Store, mirror: MirroredDisk, side: Side, scrub: Callable[[], Awaitable[object]]
) -> None:
    if mirror.overshoots:  # The scrub repairs the leader from what is about to be overwritten.
        log.info("verifying %s before it is copied over %s", mirror.leader.label, side.label)
        await scrub()
        mirror.overshoots &= side.state is not State.CATCHING_UP
    catch_up, limiter = CatchUp(store, mirror, side), trio.CapacityLimiter(1)
    try:
        while catch_up.under_way and not store.failure:
            async with giving_way(store):
                await trio.to_thread.run_sync(catch_up.step, limiter=limiter)
    except trio.Cancelled:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(catch_up.save_progress, limiter=limiter)
        raise


def report(mirror: MirroredDisk) -> list[dict[str, Any]]:
    entries = []
    for side in mirror.sides:
        entry = {"path": side.path, "state": "missing", "error": None, "repairs": 0}
        if isinstance(side, Absent):
            entry |= {"error": side.why, "lacking_bytes": None, "copied_bytes": 0}
        else:
            lacking = {State.CURRENT: 0, State.CATCHING_UP: mirror.lacking.pages * PAGE}
            entry |= {"state": str(side.state), "error": side.error, "repairs": side.repaired}
            entry["lacking_bytes"] = lacking.get(side.state)
            entry["copied_bytes"] = 0 if side is mirror.leader else mirror.copied_pages * PAGE
        entries.append(entry)
    return entries

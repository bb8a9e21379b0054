"""Tells damage from pages that other hosts have used again while this one was out.

A host can be paused between its look at the lease and its read. It also still has versions from
before it was out, for a moment after it has joined again.
"""

from txfs.cluster.replica.store import SharedStore
from txfs.cluster.standing import Elsewhere, Standing
from txfs.store.layout import Extent, Pointer
from txfs.store.repair.mender import Mender
from txfs.store.stalls.attempts import present_attempt


class HostMender(Mender):
    """It is asked only after a read has failed. A host has no mirror, and repairs nothing."""

    def __init__(self, store: SharedStore, standing: Standing) -> None:
        super().__init__(store.disk)
        self._store = store
        self._standing = standing

    def extent_from_mirror(self, extent: Extent) -> bytes:
        self._require_lease()
        return b""

    def copy_from_mirror(self, pointer: Pointer, copy: int) -> bytes:
        self._require_lease()
        return b""

    def _require_lease(self) -> None:
        """If the pages really are damaged, the next attempt says so."""
        standing, attempt = self._standing, present_attempt()
        if standing.is_leased:
            return
        if attempt and attempt.stalls_on_reads and not standing.ousted:
            raise Elsewhere(standing, lambda: standing.is_leased)
        raise standing.refusal()

    def found_bad_copy(self, pointer: Pointer, copy: int, data: bytes) -> None:
        if (last := self._store.lost_at) is not None:
            has_old_version = any(number <= last for number in self._store.space.kept_here())
            if has_old_version or not self._standing.running:
                return
        super().found_bad_copy(pointer, copy, data)

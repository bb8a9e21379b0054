"""A second import path for `txfs.Snapshot` and `txfs.Snapshots`, which programs rely on."""

from txfs.client.snapshots import Snapshot, Snapshots

__all__ = ["Snapshot", "Snapshots"]

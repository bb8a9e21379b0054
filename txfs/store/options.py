"""How a store is opened."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StoreOptions:
    cache_size: int = 256 << 20
    safe_size: int | None = None
    """None leaves an existing safe as it is."""
    whole_pages: bool = False
    """Scheme I: log whole pages instead of differences."""
    read_only: bool = False
    max_size: int | None = None
    """The most bytes that the store takes of the host, with its safe."""
    repairs_in_place: bool = True
    """Whether a damaged copy is overwritten when a good one is found."""

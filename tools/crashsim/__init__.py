"""A seeded simulator of power cuts, kills and failing disks. docs/internals/durability.md describes it."""

"""A seeded simulator of power cuts, kills and failing disks. docs/durability.md describes it."""

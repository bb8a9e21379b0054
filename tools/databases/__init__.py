"""Plain processes and transactions hammer one database. See docs/internals/conformance.md."""

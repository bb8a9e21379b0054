"""The paper's L locks: a host grants only the locks that a token of its own covers."""

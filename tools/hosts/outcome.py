"""The figures of one round, or of many."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Outcome:
    counts: Counter[str] = field(default_factory=Counter)
    longest: dict[str, float] = field(default_factory=dict)
    """Times, in leases."""

    def add(self, other: "Outcome") -> None:
        self.counts += other.counts
        for what, leases in other.longest.items():
            self.longest[what] = max(self.longest.get(what, 0), leases)

"""Every benchmark, in the order of the report."""

from collections.abc import Callable
from typing import NamedTuple

from tools.bench import (
    commits,
    directories,
    files,
    hosts,
    huge,
    jobs,
    large,
    memory,
    mirrors,
    offline,
    simulated,
    space,
    stalls,
    upkeep,
)
from tools.bench.lab import Lab
from tools.bench.results import Row


class Benchmark(NamedTuple):
    measure: Callable[[Lab], list[Row]]
    rounds: int
    """The default. Long benchmarks get fewer, to keep a full run short."""


BENCHMARKS = {
    "jobs": Benchmark(jobs.beside_overlay, 5),
    "commit": Benchmark(commits.durable, 5),
    "batching": Benchmark(commits.batching, 5),
    "small-files": Benchmark(files.small_files, 5),
    "sequential": Benchmark(files.sequential, 3),
    "stat": Benchmark(files.warm_stat, 5),
    "sqlite": Benchmark(commits.sqlite_inside, 3),
    "run": Benchmark(commits.run_true, 5),
    "dir-run": Benchmark(directories.run_true, 5),
    "dir-scale": Benchmark(directories.one_change, 5),
    "dir-jobs": Benchmark(jobs.on_directory, 3),
    "logged-bytes": Benchmark(commits.logged_bytes, 3),
    "large-store": Benchmark(large.store, 5),
    "huge-bytes": Benchmark(huge.many_bytes, 2),
    "huge-files": Benchmark(huge.many_files, 2),
    "memory": Benchmark(memory.browsing, 1),
    "recovery": Benchmark(upkeep.recovery, 3),
    "overwriting": Benchmark(upkeep.overwriting, 1),
    "snapshot": Benchmark(large.snapshot, 5),
    "branch": Benchmark(large.branch, 5),
    "branch-work": Benchmark(files.in_a_branch, 5),
    "dump": Benchmark(large.dump, 3),
    "giving-back": Benchmark(space.giving_back, 1),
    "reuse": Benchmark(space.reuse, 1),
    "within": Benchmark(space.within, 1),
    "compact": Benchmark(space.compacted, 3),
    "mirror": Benchmark(mirrors.commits, 5),
    "catching-up": Benchmark(mirrors.catching_up, 5),
    "host-alone": Benchmark(hosts.alone, 5),
    "hosts-apart": Benchmark(hosts.apart, 1),
    "transfers": Benchmark(simulated.transfers, 1),
    "scaling": Benchmark(simulated.scaling, 1),
    "spilling": Benchmark(memory.spilling, 1),
    "import-load": Benchmark(offline.filling, 1),
    "wait-files": Benchmark(stalls.many_files, 1),
    "wait-pages": Benchmark(stalls.many_pages, 1),
    "wait-versions": Benchmark(stalls.old_versions, 1),
    "wait-limits": Benchmark(stalls.limits, 1),
}

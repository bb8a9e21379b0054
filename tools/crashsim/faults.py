"""Fails call N of a workload, for every N. No commit may report success falsely."""

import errno
import random
from collections import Counter
from collections.abc import Callable
from functools import partial

from tools.crashsim import workload
from tools.crashsim.crashes import Simulation
from tools.crashsim.disk import Fault, SimulatedDisk
from tools.crashsim.image import Image
from tools.crashsim.life import Life, Moment
from tools.crashsim.miniature import miniature
from tools.crashsim.model import Expected, Violation

FAILED = "failed calls"


@miniature()
def fail_every_call(seed: int, steps: int = 16, stride: int = 1) -> Counter[str]:
    """The seed also chooses the work: on a new store, after a power cut, or a load.

    A quick run fails only every `stride`th call.
    """
    rng, start = random.Random(seed), Moment(Image(), Expected())
    script: Callable[[Life], None] = partial(workload.work, steps=steps)
    if seed % 3 == 1:
        life = _live(start, script, seed + 1)
        image, expected = life.moments[len(life.moments) * 3 // 4]
        start = Moment(image.cut(rng), expected)
    elif seed % 3 == 2:
        full, incremental = workload.make_dumps(rng)
        start = _live(start, partial(workload.load, dump=full), seed).now()
        script = partial(workload.load, dump=incremental)
    judge, covered = Simulation(seed), Counter[str]()
    for call in range(1, _live(start, script, seed).disk.calls + 1, stride):
        for code in (errno.EIO, errno.ENOSPC):
            fault = Fault(call, code, evicts=rng.random() < 0.5)
            try:
                life = _live(start, script, seed, fault)
                _judge(judge, life, rng)
            except Exception as error:
                error.add_note(f"with {fault}")
                raise
            covered[FAILED] += life.disk.calls >= call
            covered["failures reported"] += bool(life.errors)
    return covered


def _live(
    start: Moment, script: Callable[[Life], None], seed: int, fault: Fault | None = None
) -> Life:
    life = Life(SimulatedDisk(start.image, fault=fault), start.expected, random.Random(seed))
    script(life)
    for error in life.errors:
        if not fault or error.errno not in (errno.EIO, errno.ENOSPC):
            raise Violation(f"an error that no failed call explains: {error}") from error
    return life


def _judge(judge: Simulation, life: Life, rng: random.Random) -> None:
    """The power fails at each later success, at the end, or after more work on what is cached."""
    for moment in (*life.successes_after_fault, life.now()):
        judge.cut(moment)
    later = _live(life.now(), partial(workload.work, steps=2), rng.randrange(1 << 32))
    for moment in (*rng.sample(later.moments, 2), later.now()):
        judge.cut(moment)

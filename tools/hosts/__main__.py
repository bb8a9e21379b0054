"""Checks histories of three hosts on one store, under faults. Exits with 1 on a failure."""

import argparse
import contextlib
import faulthandler
import gc
import itertools
import logging
import signal
import sys
import traceback
from collections.abc import Callable

import trio

from tools.history.search import Failure
from tools.hosts import pauses, rounds
from tools.hosts.broken import FAULTS
from tools.hosts.mounts.rounds import site
from tools.hosts.outcome import Outcome
from tools.hosts.rounds import TRANSFERS
from tools.hosts.world.processes import here


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tools.hosts", description=__doc__)
    add = parser.add_argument
    add("--transactions", type=int, default=1000, help="read-write commits to check, at least")
    add("--seed", type=int, default=0, help="the first round's seed; later rounds count up")
    add("--transfer", choices=TRANSFERS, help="default: each in turn")
    add("--faults", type=int, default=3, help="how often trouble comes in each round")
    add("--each-step", action="store_true", help="pause at each step of a commit and of a force")
    add("--mount", action="store_true", help="use real mounts and a real etcd; needs root")
    add("--calm", type=float, default=10, help="on mounts, seconds of work around each fault")
    add("--break", dest="fault", choices=FAULTS, help="remove a defence in the simulation")
    add("--keep-going", action="store_true", help="go on with the next round after a failure")
    add("--verbose", action="store_true", help="show the faults and the hosts' logs")
    return parser.parse_args()


def _stamp(record: logging.LogRecord) -> bool:
    process = here.get()
    now = trio.current_time() if trio.lowlevel.in_trio_run() else 0
    record.stamp = f"{now:9.4f} {process.name if process else '-'}"
    return not process or process.alive


def _show_logs() -> None:
    logging.basicConfig(level=logging.DEBUG, format="%(stamp)s %(message)s", stream=sys.stdout)
    logging.getLogger().handlers[0].addFilter(_stamp)


def _report(outcome: Outcome) -> None:
    for name, count in sorted(outcome.counts.items()):
        print(f"{count:10} {name}")
    for name, leases in sorted(outcome.longest.items()):
        print(f"{leases:10.2f} leases: {name}")


def _random_rounds(play: Callable[[int], Outcome], arguments: argparse.Namespace) -> Outcome:
    total = Outcome()
    for seed in itertools.count(arguments.seed):
        try:
            total.add(play(seed))
        except Failure as failure:
            if not arguments.keep_going:
                failure.add_note(f"to repeat this round, use --seed {seed} --transactions 1")
                raise
            print(
                f"seed {seed}: ", *traceback.format_exception(failure, limit=-7), sep="", flush=True
            )
            total.counts["failures"] += 1
        total.counts["rounds"] += 1
        if total.counts["rounds"] % 25 == 0:
            print(f"round {seed}: {total.counts['committed']} commits so far", flush=True)
        if total.counts["committed"] >= arguments.transactions:
            break
    return total


def _each_step(arguments: argparse.Namespace) -> Outcome:
    total = Outcome()
    for scene in pauses.scenes([arguments.transfer] if arguments.transfer else TRANSFERS):
        outcome = pauses.at_each_step(arguments.seed, scene)
        print(f"{outcome.counts['pauses']} steps: {scene}", flush=True)
        total.add(outcome)
    return total


def _on_mounts(arguments: argparse.Namespace) -> Outcome:
    transfers, total = [arguments.transfer] if arguments.transfer else TRANSFERS, Outcome()
    seeds = itertools.count(arguments.seed)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the mounts are removed.
    faulthandler.register(signal.SIGUSR1)
    with site() as hosts:
        for stage, transfer in enumerate(transfers, 1):
            hosts.use(transfer, arguments.calm)
            while total.counts["committed"] * len(transfers) < arguments.transactions * stage:
                total.add(hosts.play(seed := next(seeds)))
                total.counts["rounds"] += 1
                print(f"round {seed}: {total.counts['committed']} commits so far", flush=True)
    return total


def _run(arguments: argparse.Namespace) -> Outcome:
    if arguments.mount:
        return _on_mounts(arguments)
    if arguments.each_step:
        return _each_step(arguments)
    return _random_rounds(
        lambda seed: rounds.play(seed, arguments.transfer, arguments.faults), arguments
    )


def main() -> int:
    arguments = _parse()
    gc.set_threshold(50_000)  # A round's garbage is mostly freed by its counts.
    if arguments.verbose:
        _show_logs()
    try:
        with FAULTS[arguments.fault]() if arguments.fault else contextlib.nullcontext():
            outcome = _run(arguments)
    except Failure as failure:
        print(*traceback.format_exception(failure), sep="", file=sys.stderr)
        return 1
    _report(outcome)
    if outcome.counts["failures"]:
        return 1
    print("no anomaly")
    return 0


if __name__ == "__main__":
    sys.exit(main())

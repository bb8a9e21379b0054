"""Measures txfs beside its peers, and judges each result against its target.

The exit status is 1 if a benchmark failed to run. A missed target is a result, not a failure.
"""

import argparse
import signal
import sys
import time
import traceback
from pathlib import Path

import msgspec

from tools.bench import host, lab, manual, report, results, sizes
from tools.bench.catalog import BENCHMARKS
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Result
from txfs.compiled import is_compiled

_PROGRAM = "tools/compiled " * is_compiled() + "python -m tools.bench"
_EXAMPLE = f"""example:
  {_PROGRAM} --only commit run --results /var/tmp/bench.json --write-docs"""


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        _PROGRAM,
        description=__doc__,
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--list", action="store_true", help="name the benchmarks and exit")
    add("--only", nargs="+", choices=BENCHMARKS, metavar="NAME", help="run only these")
    add("--quick", dest="sizes", action="store_const", const=sizes.QUICK, help="small sizes")
    add("--tiny", dest="sizes", action="store_const", const=sizes.TINY, help="a smoke test's sizes")
    add("--rounds", type=int, metavar="N", help="turns for each entrant (default: see --list)")
    add("--json", action="store_true", help="print JSON, with every sample")
    add("--scratch", type=Path, metavar="DIR", help="a directory on the disk to measure (/var/tmp)")
    add("--keep-stores", type=Path, metavar="DIR", help="keep the large stores here, for reuse")
    add("--results", type=Path, metavar="FILE", help="merge each result into this file")
    add("--no-run", action="store_true", help="measure nothing, and report what --results holds")
    add(
        "--write-docs",
        type=Path,
        nargs="?",
        const=lab.CHECKOUT / "docs",
        metavar="DIR",
        help="rewrite the tables of benchmarks.md and draw benchmarks.svg, in docs/ or DIR",
    )
    parser.set_defaults(sizes=sizes.FULL, scratch=Path("/var/tmp"))
    arguments = parser.parse_args()
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if arguments.no_run and not (arguments.results and arguments.results.exists()):
        parser.error("--no-run needs --results with a file from an earlier run")
    if arguments.results and not arguments.results.parent.is_dir():
        parser.error(f"the directory of {arguments.results} does not exist")
    if not arguments.scratch.is_dir():
        parser.error(f"{arguments.scratch} is not a directory; choose another with --scratch")
    return arguments


def _measure(place: Lab, name: str, rounds: int | None) -> Result:
    benchmark = BENCHMARKS[name]
    # Only the options that shape the figures: the others name paths of one machine.
    command = _PROGRAM + ("" if place.sizes is sizes.FULL else f" --{place.sizes.name}")
    command += f" --rounds {rounds}" if rounds else ""
    rounds = rounds or min(benchmark.rounds, place.sizes.most_rounds)
    result = Result(name, place.sizes.name, command, host.describe(place.root), rounds)
    start, stolen = time.monotonic(), host.stolen_seconds()
    with place.session(rounds):
        try:
            result.rows = benchmark.measure(place)
        except Exception as error:
            traceback.print_exc()
            result.error = " ".join(f"{type(error).__name__}: {error}".split())
    result.missing, result.seconds = place.missing, time.monotonic() - start
    result.stolen = (host.stolen_seconds() - stolen) / result.seconds
    for row in result.rows:
        row.judge()
    return result


def _in_order(known: dict[str, Result]) -> list[Result]:
    return [known[name] for name in BENCHMARKS if name in known]


def _run(arguments: argparse.Namespace) -> int:
    known = results.load(arguments.results) if arguments.results else {}
    if arguments.write_docs:
        manual.read(arguments.write_docs)  # Fail now, not after the measuring.
    names = [name for name in BENCHMARKS if name in (arguments.only or BENCHMARKS)]
    shown = []
    if not is_compiled() and not arguments.no_run:
        print(f"to measure what users install, run: tools/compiled {_PROGRAM}", file=sys.stderr)
    with lab.opened(arguments.scratch, arguments.sizes, arguments.keep_stores) as place:
        for name in names:
            if not arguments.no_run:
                print(f"running {name}", file=sys.stderr)
                known[name] = _measure(place, name, arguments.rounds)
                if arguments.results:
                    results.save(arguments.results, _in_order(known))
            if name in known:
                shown.append(known[name])
                if not arguments.json:
                    print(report.text(known[name]), flush=True)
    if arguments.json:
        print(results.encode(shown), end="")
    else:
        print(*{result.hardware for result in shown}, report.tally(shown), sep="\n")
    if arguments.write_docs:
        absent = [name for name in BENCHMARKS if name not in known]
        manual.write(arguments.write_docs, _in_order(known), absent)
    return int(any(result.error for result in shown))


def main() -> int:
    arguments = _parse()
    if arguments.list:
        for name, benchmark in BENCHMARKS.items():
            print(f"{name:<14} rounds: {benchmark.rounds}  {benchmark.measure.__doc__}")
        return 0
    # Every way to stop becomes Ctrl-C, which trio knows how to deliver.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        return _run(arguments)
    except (BenchError, OSError) as error:
        print(f"bench: {error}", file=sys.stderr)
    except msgspec.DecodeError as error:
        print(f"bench: {arguments.results} is not a results file: {error}", file=sys.stderr)
    except (KeyboardInterrupt, BaseExceptionGroup) as error:
        if isinstance(error, BaseExceptionGroup) and not error.subgroup(KeyboardInterrupt):
            raise
        print("bench: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    return 1


if __name__ == "__main__":
    sys.exit(main())

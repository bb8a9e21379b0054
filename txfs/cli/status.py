"""`txfs status`."""

from __future__ import annotations

import contextlib
import sys
import time
from argparse import Namespace
from typing import TYPE_CHECKING

from txfs.cli import places
from txfs.cli.terminal import age, counted, listing, print_json, size, user
from txfs.client import transactions
from txfs.text import harmless, show

if TYPE_CHECKING:
    from rich.console import RenderableType

    from txfs.client.protocol import Reply

_WATCH_SECONDS = 0.5
_STATE_STYLES = {"active": "green", "waiting": "yellow", "doomed": "red", "prepared": "cyan"}


def status(arguments: Namespace) -> None:
    point = places.here(arguments).tree
    if not arguments.watch:
        _print(point, arguments.json)
        return
    with contextlib.suppress(KeyboardInterrupt):
        if sys.stdout.isatty() and not arguments.json:
            _watch_on_screen(point)
        while True:
            _print(point, arguments.json)
            time.sleep(_WATCH_SECONDS)


def _print(point: str, as_json: bool) -> None:
    report = transactions.status(point)
    if as_json:
        print_json(report)
        return

    from txfs.cli.screen import console

    console(sys.stdout).print(_render(point, report))


def _watch_on_screen(point: str) -> None:
    from rich.live import Live

    from txfs.cli.screen import console

    with Live(console=console(sys.stdout), screen=True, auto_refresh=False) as live:
        while True:
            live.update(_render(point, transactions.status(point)), refresh=True)
            time.sleep(_WATCH_SECONDS)


def _render(point: str, report: Reply) -> RenderableType:
    from rich.console import Group
    from rich.text import Text

    from txfs.cli.screen import table

    parts: list[RenderableType] = [*_summary(point, report), ""]
    if report["failure"]:
        parts += [Text(f"The store takes no writes: {harmless(report['failure'])}", "red"), ""]
    transactions = report["transactions"]
    remarks = [remark for entry in transactions for remark in _remarks(entry)]
    remarks += map(_lock_wait, report.get("lock_waits", ()))  # an older daemon reports none
    remarks += (
        f"{show(entry['name'])} is {entry['state']} in branch {show(entry['branch'])}"
        for entry in report.get("branch_transactions", ())
    )
    if remarks:
        remarks.insert(0, "")
    if not transactions:
        where = " outside branches" if report.get("branch_transactions") else ""
        return Group(*parts, f"No open transactions{where}.", *remarks)
    rows = (
        (
            show(entry["name"]),
            Text(entry["state"], _STATE_STYLES[entry["state"]]),
            user(entry["uid"]),
            str(entry["pid"] or "-"),
            age(entry["age"]),
            _changed(entry),
            ", ".join(map(show, entry["holds"])),
        )
        for entry in transactions
    )
    parts.append(table(("NAME", "STATE", "OWNER", "PID", "AGE", "CHANGED", "HOLDS"), rows))
    return Group(*parts, *remarks)


def _summary(point: str, report: Reply) -> list[str]:
    counters, space = report["counters"], report["space"]
    mode = f"concurrency={report['concurrency']}" + (", read-only" if report["read_only"] else "")
    events = ", ".join(
        counted(counters[noun.replace(" ", "_") + "s"], noun)
        for noun in ("commit", "plain commit", "abort", "conflict", "sync", "force", "waiter")
    )
    branch = f"branch {show(report['branch'])} of " if report.get("branch") else ""
    return [
        f"{branch}{show(report['store'])} on {show(point)} (pid {report['pid']}, {mode})",
        f"{size(space['used_bytes'])} used, {size(space['free_bytes'])} free, "
        f"{size(space['store_bytes'] + space['safe_bytes'])} on disk, "
        f"{size(counters['logged_bytes'])} logged",
        events,
        *map(_side, report.get("sides") or ()),
        *_cluster(report),
        *_upkeep(report),
    ]


def _cluster(report: Reply) -> list[str]:
    if not (cluster := report.get("cluster")):
        return []
    lines = [_host(host, cluster["host"]) for host in report["hosts"]]
    if cluster["trouble"]:
        lines.append(f"this host is out of touch with its cluster: {harmless(cluster['trouble'])}")
    if lost := cluster["lost_commits"]:
        lines.append(f"{counted(lost, 'commit')} of this host may have been lost while it was out")
    lines += (harmless(one["reason"]) for one in cluster.get("refused_stores", ()))
    lines += (
        f"host {host} is out but may still write, so its space is not used again; "
        f"once it is gone for good, run 'txfs forget STORE {host}'"
        for host in cluster["expelled"]
    )
    return lines


def _host(host: Reply, this: int) -> str:
    roles = ["this host"] * (host["host"] == this) + ["coordinator"] * host["coordinator"]
    who = f"host {host['host']} on {show(host['name'])} ({', '.join([host['address'], *roles])})"
    if host["transactions"] is None:
        return f"{harmless(who)}: no answer"
    names = [f"{show(one['name'])} is {one['state']}" for one in host["transactions"]]
    return f"{harmless(who)}: {', '.join(names) or 'no open transactions'}"


def _side(side: Reply) -> str:
    parts = [side["state"] + (f" ({harmless(side['error'])})" if side["error"] else "")]
    if side["state"] == "catching up":
        parts.append(f"{size(side['copied_bytes'])} copied, {size(side['lacking_bytes'])} to go")
    if side["repairs"]:
        parts.append(counted(side["repairs"], "repair"))
    return f"side {show(side['path'] or 'unknown')}: {', '.join(parts)}"


def _upkeep(report: Reply) -> list[str]:
    lines = []
    if repairs := report["counters"].get("repairs"):
        lines.append(f"{counted(repairs, 'repair')} of damaged copies since mounting")
    if scrub := report.get("scrub"):
        lines.append(f"scrubbing: {size(scrub['checked_bytes'])} of {size(scrub['total_bytes'])}")
    return lines


def _changed(entry: Reply) -> str:
    if within := entry.get("within"):
        return f"read-only within {show(within)}"
    return "read-only" if entry["read_only"] else str(entry["changed_files"])


def _remarks(entry: Reply) -> list[str]:
    name = show(entry["name"])
    remarks = [
        f"{name} waits for {show(wait['transaction'] or 'someone else')}"
        + (f" on {show(wait['path'])}" if wait["path"] else "")
        for wait in entry["waiting_for"]
        if "lock" not in wait  # those are in lock_waits too
    ]
    if entry["doomed"]:
        remarks.append(f"{name} is doomed: {harmless(entry['doomed']['error'])}")
    return remarks


def _lock_wait(wait: Reply) -> str:
    """A wait for a lock that a program has taken with flock or fcntl."""
    path = show(wait["path"]) if wait["path"] else "a file"
    holders = listing([*map(_process, wait["holders"])]) or "someone else"
    return f"{_process(wait)} waits for the {wait['lock']} lock on {path}, held by {holders}"


def _process(party: Reply) -> str:
    names = [f"process {party['pid']}"] if party["pid"] else []
    if party["transaction"]:
        names.append(f"transaction {show(party['transaction'])}")
    return " in ".join(names) or "someone"

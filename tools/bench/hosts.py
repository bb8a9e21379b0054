"""What sharing a store costs on real mounts, with a real etcd."""

import contextlib
import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import txfs
from tools.bench import work
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Goal, Row
from tools.loopback.etcd import EtcdCluster

_NAMES = [f"f{index}" for index in range(work.FILES_PER_COMMIT)]
_LONE, _SHARING = "lone mount", "one of three hosts"
_TOKEN_MESSAGES = "Ask", "Callback", "Cancel", "Busy", "Release", "Grant", "Waits", "Victim"
_WARMING = 3


@contextlib.contextmanager
def _three_hosts(lab: Lab) -> Iterator[list[Txfs]]:
    """The last is not the coordinator."""
    if not lab.has(_SHARING, "etcd", "etcd-server"):
        raise BenchError("etcd is missing; run `sudo apt install etcd-server`")
    with EtcdCluster(lab.directory()) as etcd:
        hosts = [Txfs(lab, etcd.options) for _ in range(3)]
        for host in hosts:
            host.backing = hosts[0].backing
            host.mount()
        yield hosts


def _write_all(directory: Path, data: Iterator[bytes]) -> None:
    with txfs.transaction(directory) as tx:
        for name in _NAMES:
            work.write_file(f"{tx.path}/{name}", next(data))


def alone(lab: Lab) -> list[Row]:
    """A host that works while two others rest, beside a lone mount."""
    title, data = f"Durable commit of {len(_NAMES)} small files", work.payloads(work.COMMITTED_FILE)
    goal = partial(Goal, _SHARING, _LONE, "at least", 0.7)
    direct = Row(f"{title} by `commit_files`", "commits/s", [goal()])
    viewed = Row(f"{title} through a view", "commits/s", [goal()])

    def commit_files(path: Path) -> None:
        txfs.commit_files(path, {name: next(data) for name in _NAMES})

    with _three_hosts(lab) as hosts:
        mounts = {_LONE: mounted(Txfs(lab)), _SHARING: hosts[-1]}
        for mount in mounts.values():
            commit_files(mount.path)
        for row, commit in (direct, commit_files), (viewed, partial(_write_all, data=data)):
            for name in lab.turns(list(mounts)):
                with mounts[name].timed() as cost:
                    count = work.repeat_for(lab.sizes.seconds, partial(commit, mounts[name].path))
                row.add(name, count / cost.seconds)
    return [direct, viewed]


def apart(lab: Lab) -> list[Row]:
    """Three hosts that take turns, each in a directory of its own."""
    count = lab.sizes.operations // 10
    title = f"Token messages while three hosts each work {count} times in their own directories"
    row = Row(title, "messages", [Goal("warm", None, "at most", 0)])
    data, serials = work.payloads(work.COMMITTED_FILE), itertools.count()

    def take_turns(hosts: list[Txfs], turns: int) -> int:
        before = _token_messages(hosts)
        for _, (index, host) in itertools.product(range(turns), enumerate(hosts)):
            directory, name = host.path / f"d{index}", f"new{next(serials)}"
            with txfs.transaction(host.path) as tx:
                for file in "old", name:
                    work.write_file(f"{tx.path}/{directory.name}/{file}", next(data))
            (directory / name).rename(directory / "renamed")
            for path in directory.iterdir():
                path.read_bytes()
        return _token_messages(hosts) - before

    with _three_hosts(lab) as hosts:
        for index, host in enumerate(hosts):
            (host.path / f"d{index}").mkdir()
        row.add(f"the first {_WARMING} times", take_turns(hosts, _WARMING))
        for _ in range(lab.rounds):
            row.add("warm", take_turns(hosts, count))
    return [row]


def _token_messages(hosts: list[Txfs]) -> int:
    sent = [txfs.status(host.path)["cluster"]["messages"] for host in hosts]
    return sum(counts.get(kind, 0) for counts in sent for kind in _TOKEN_MESSAGES)

"""A private network: a namespace for each host, and one for this process and etcd."""

import contextlib
import ctypes
import os
import subprocess
from collections.abc import Iterable, Iterator

_CUTS = "inet cuts"
_CLONE_NEWNET = 0x40000000


class Namespace:
    def __init__(self, number: int, pid: int) -> None:
        self.address = f"10.0.0.{number}"
        self.pid = pid
        self.prefix = ["nsenter", f"--net=/proc/{pid}/ns/net"]
        self.run("ip link set lo up")
        self.run(f"nft add table {_CUTS}")
        self.run(f"nft add chain {_CUTS} arriving {{ type filter hook input priority 0 ; }}")

    def run(self, command: str) -> None:
        subprocess.run([*self.prefix, *command.split()], check=True)

    def join(self, device: str) -> None:
        self.run(f"ip address add {self.address}/24 dev {device}")
        self.run(f"ip link set {device} up")

    def hear_nothing_from(self, others: Iterable["Namespace"]) -> None:
        for other in others:
            self.run(f"nft add rule {_CUTS} arriving ip saddr {other.address} drop")

    def hear_all(self) -> None:
        self.run(f"nft flush chain {_CUTS} arriving")


def _held(closing: contextlib.ExitStack) -> int:
    """A process in a new namespace. It ends with its input, so it cannot outlive this one."""
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    closing.enter_context(holder)
    if not holder.stdout or not holder.stdout.readline():
        raise OSError("cannot make a network namespace")
    return holder.pid


@contextlib.contextmanager
def private_network(hosts: int) -> Iterator[tuple[Namespace, list[Namespace]]]:
    """The main thread calls it, and leaves the machine's network for good."""
    if ctypes.CDLL(None).unshare(_CLONE_NEWNET):
        raise PermissionError("cannot make a network namespace; this needs root")
    with contextlib.ExitStack() as closing:
        hub = Namespace(1, os.getpid())
        others = [Namespace(number + 2, _held(closing)) for number in range(hosts)]
        hub.run("ip link add name bridge0 type bridge")
        hub.join("bridge0")
        for number, other in enumerate(others):
            hub.run(f"ip link add name port{number} type veth peer name eth0 netns {other.pid}")
            hub.run(f"ip link set port{number} master bridge0 up")
            other.join("eth0")
        yield hub, others

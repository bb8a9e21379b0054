"""An etcd cluster on the loopback interface. Its members end with the thread that started them."""

import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

_PATIENCE = 30


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def start_tied(command: Sequence[object], log: Path) -> subprocess.Popen[bytes]:
    """Starts a process that the kernel kills if the calling thread ends first."""
    with log.open("ab") as output:
        return subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *map(str, command)],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={"PATH": os.environ["PATH"]},  # etcd takes options and proxies from there.
            start_new_session=True,
        )


class Member:
    def __init__(self, directory: Path, address: str, port: int, peer_url: str) -> None:
        self.name = directory.name
        self.url = f"http://{address}:{port}"
        self.peer_url = peer_url
        self.flags: list[str] = []
        self.process: subprocess.Popen[bytes] | None = None
        self._directory, self._place = directory, (address, port)

    def start(self) -> None:
        command = [
            "etcd",
            f"--name={self.name}",
            f"--data-dir={self._directory}",
            f"--listen-client-urls={self.url}",
            f"--advertise-client-urls={self.url}",
            f"--listen-peer-urls={self.peer_url}",
            f"--initial-advertise-peer-urls={self.peer_url}",
            "--heartbeat-interval=50",
            "--election-timeout=500",
            *self.flags,
        ]
        self.process = start_tied(command, self._directory.with_suffix(".log"))

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        process = self.process
        assert process
        process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            process.send_signal(signal.SIGCONT)

    def post(self, path: str, request: dict[str, Any]) -> dict[str, Any]:
        """An empty answer stands for any failure."""
        with contextlib.closing(http.client.HTTPConnection(*self._place, 1)) as client:
            try:
                client.request("POST", f"/v3/{path}", json.dumps(request))
                response = client.getresponse()
                return dict(json.load(response)) if response.status == 200 else {}
            except (OSError, ValueError, http.client.HTTPException):
                return {}


class EtcdCluster:
    def __init__(self, directory: Path, size: int = 1, address: str = "127.0.0.1") -> None:
        """Any other `address` is for a private network namespace."""
        directory.mkdir(parents=True, exist_ok=True)
        ports = free_ports(2 * size)
        self.members = [
            Member(directory / f"etcd{n}", address, ports[n], f"http://127.0.0.1:{ports[size + n]}")
            for n in range(size)
        ]
        peers = ",".join(f"{member.name}={member.peer_url}" for member in self.members)
        for member in self.members:
            member.flags.append(f"--initial-cluster={peers}")
        self._directory = directory

    def __enter__(self) -> "EtcdCluster":
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def options(self) -> str:
        """For `txfs mount -o`."""
        return ",".join(f"etcd={member.url}" for member in self.members)

    def start(self) -> None:
        """Starts the members that are not running, and returns once all answer."""
        for member in self.members:
            if not member.process:
                member.start()
        deadline = time.monotonic() + _PATIENCE
        while not all(member.post("kv/range", {"key": "AA=="}) for member in self.members):
            if time.monotonic() > deadline:
                raise TimeoutError(f"etcd has not started; see the logs in {self._directory}")
            time.sleep(0.05)

    def kill(self) -> None:
        for member in self.members:
            member.kill()

    def leader(self) -> Member:
        for member in self.members:
            status = member.post("maintenance/status", {})
            if status and status.get("leader") == status["header"]["member_id"]:
                return member
        raise LookupError("etcd has no leader")

"""Requests to etcd, answered by whichever of its endpoints is first.

The client blocks, so each request has a thread. An endpoint that is slow is not waited for: the
next one is asked as well. So every request must be harmless if it takes effect twice, or late.
"""

import base64
import json
import math
import ssl
from collections.abc import Callable
from typing import Any, TypeVar

import requests
import trio
from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import Etcd3Exception

from txfs.cluster.net.settings import Endpoint, EtcdSettings
from txfs.cluster.surroundings import Unreachable

T = TypeVar("T")
Json = dict[str, Any]

_HEAD_START = 0.2
_FAILURE_PAUSE = 0.05  # Keeps a caller that tries again from spinning.


class Refusal(Exception):
    """An endpoint has answered, but not with what was asked for."""


# The last three come from answers that are not etcd's.
_FAILURES = Refusal, Etcd3Exception, OSError, ValueError, LookupError, TypeError


def encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def decoded(text: str) -> str:
    return base64.b64decode(text).decode()


def below(prefix: str) -> Json:
    """The range of all keys under a prefix that ends in a slash."""
    return {"key": encoded(prefix), "range_end": encoded(prefix[:-1] + chr(ord("/") + 1))}


class Connection:
    """To one endpoint. Its calls block."""

    def __init__(self, endpoint: Endpoint, settings: EtcdSettings, patience: float) -> None:
        self.endpoint = endpoint
        session = requests.Session()
        session.trust_env = False  # No proxy, and no passwords from ~/.netrc.
        session.max_redirects = 0
        session.verify = settings.ca or ssl.get_default_verify_paths().cafile or True
        if settings.cert:
            session.cert = settings.cert, settings.key or settings.cert
        self._client = Etcd3Client(
            *endpoint.address, endpoint.scheme, timeout=patience, api_path="/v3/", session=session
        )

    def post(self, path: str, request: Json) -> Json:
        answer: Json = self._client.post(self._client.get_url(path), json=request)
        if "error" in answer:  # A streaming call reports its failure only here.
            raise Refusal(answer["error"]["message"])
        return answer

    def watch(self, request: Json) -> None:
        """Returns at the first event, or when there has been none for a while.

        The client's own watcher has no time-out, and would not notice a silent endpoint.
        """
        client = self._client
        with client.session.post(
            client.get_url("watch"),
            json={"create_request": request},
            stream=True,
            timeout=client.timeout,
        ) as response:
            for line in response.iter_lines():
                if line and not json.loads(line)["result"].get("created"):
                    return

    def close(self) -> None:
        self._client.session.close()


class Etcd:
    def __init__(self, settings: EtcdSettings, patience: float) -> None:
        self._connections = [Connection(one, settings, patience) for one in settings.endpoints]
        """The one that answered last comes first."""
        self._patience = patience
        self._threads = trio.CapacityLimiter(math.inf)  # Never behind the disk's threads.

    async def ask(self, request: Callable[[Connection], T]) -> T:
        """Makes the request, which blocks, at one endpoint after the other until one answers."""
        answers: list[T] = []
        connections = list(self._connections)
        problems = dict.fromkeys(connections, "no answer")

        async def try_at(connection: Connection, failed: trio.Event) -> None:
            try:
                answers.append(await self._in_thread(request, connection))
            except _FAILURES as error:
                problems[connection] = _reason(error)
                failed.set()
            else:
                self._connections.sort(key=lambda other: other is not connection)
                nursery.cancel_scope.cancel()

        with trio.move_on_after(self._patience):
            async with trio.open_nursery() as nursery:
                for connection in connections:
                    nursery.start_soon(try_at, connection, failed := trio.Event())
                    with trio.move_on_after(min(_HEAD_START, self._patience / len(connections))):
                        await failed.wait()
        if answers:
            return answers[0]
        await trio.sleep(_FAILURE_PAUSE)
        raise Unreachable("; ".join(f"{one.endpoint}: {why}" for one, why in problems.items()))

    async def wait_for_change(self, keys: Json, revision: int) -> None:
        """Waits a while for a change to these keys after that revision."""
        began = trio.current_time()
        request = keys | {"start_revision": revision + 1}
        try:
            await self._in_thread(lambda one: one.watch(request), self._connections[0])
        except _FAILURES:
            await trio.sleep_until(began + _HEAD_START)

    async def _in_thread(self, request: Callable[[Connection], T], connection: Connection) -> T:
        return await trio.to_thread.run_sync(
            request, connection, abandon_on_cancel=True, limiter=self._threads
        )

    def close(self) -> None:
        for connection in self._connections:
            connection.close()


def _reason(error: BaseException) -> str:
    """The libraries wrap the cause in several errors of their own."""
    root = error
    while cause := root.__cause__ or root.__context__:
        root = cause
    if isinstance(root, TimeoutError):
        return "no answer"
    if isinstance(root, ssl.SSLError):
        detail = getattr(root, "verify_message", None) or root.reason or "no reason"
        return f"TLS failed ({detail.lower()}); check etcd_ca, etcd_cert and etcd_key"
    if isinstance(root, OSError):
        return root.strerror or str(root)
    if isinstance(root, Refusal):
        return str(root)
    if isinstance(root, Etcd3Exception):
        try:
            return str(json.loads(root.detail_text or "")["message"])
        except (ValueError, LookupError, TypeError):
            pass
    return "the answer is not that of etcd 3.4 or later"

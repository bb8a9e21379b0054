"""Who is a member, kept in etcd. All keys of a store are under `/txfs/ID/`:

- `identity`: a random name for this etcd cluster. etcd's own will not do, since it is a hash of
  the configuration, and so the same for any two servers that run with the defaults.
- `counter`: the last number given to a host or an epoch.
- `roll/member/N`: host N's address and name, under its lease.
- `roll/unwanted/N`: host N is asked to resign. It is under the same lease, and goes with it.

Every read and write is a transaction that first compares `identity`. So an endpoint of another
cluster, or one that has lost its data, is never believed.
"""

import math
import os
from typing import NamedTuple

import msgspec
from etcd3gw.exceptions import Etcd3Exception

from txfs.cluster.net.etcd import Connection, Etcd, Json, Refusal, below, decoded, encoded
from txfs.cluster.surroundings import Member, Roll, Unreachable

_MOST_DRAWS = 200
_ENTRY = msgspec.json.Decoder(tuple[str, str])


class _State(NamedTuple):
    """All of the store's keys at one moment."""

    roll: Roll
    leases: dict[int, int]
    counter: int
    revision: int
    term: int


class EtcdRoster:
    def __init__(self, etcd: Etcd, store_id: bytes) -> None:
        self._etcd = etcd
        self._prefix = f"/txfs/{store_id.hex()}/"
        self._identity: str | None = None
        self._leases: dict[int, int] = {}

    async def identity(self) -> str:
        if self._identity is None:
            key, proposal = self._key("identity"), os.urandom(8).hex()
            request = {
                "compare": [{"key": key, "target": "CREATE", "create_revision": 0}],
                "success": [self._put("identity", proposal)],
                "failure": [{"request_range": {"key": key}}],
            }

            def settle(connection: Connection) -> str:
                answer = connection.post("kv/txn", request)
                if answer.get("succeeded"):
                    return proposal
                return decoded(answer["responses"][0]["response_range"]["kvs"][0]["value"])

            settled = await self._etcd.ask(settle)
            self._identity = self._identity or settled
        return self._identity

    async def enrol(self, address: str, name: str, seconds: float, above: int) -> tuple[int, float]:
        def grant(connection: Connection) -> tuple[int, float]:
            self._transact(connection)
            answer = connection.post("lease/grant", {"TTL": math.ceil(seconds)})
            return int(answer["ID"]), float(answer["TTL"])

        state = await self._state()
        lease, length = await self._etcd.ask(grant)
        entry = msgspec.json.encode((address, name)).decode()
        for _ in range(_MOST_DRAWS):
            number = max(state.counter, above) + 1
            _, state = await self._draw(
                state, number, self._put(f"roll/member/{number}", entry, lease)
            )
            # Not the answer decides, since the same request may have won at another endpoint.
            if state.leases.get(number) == lease:
                self._leases[number] = lease
                return number, length
        raise Unreachable("other hosts keep drawing the next number first")

    async def renew(self, host: int) -> bool:
        """A leader that has been deposed, and does not know yet, still renews leases, though its
        successor counts from its own election. A read that needs a quorum shows whether the term
        in which the lease was renewed was still the present one."""
        if (lease := self._leases.get(host)) is None:
            return False

        def keep_alive(connection: Connection) -> bool:
            for _ in range(2):
                answer = connection.post("lease/keepalive", {"ID": lease})["result"]
                _, state = self._transact(connection)
                if state.leases.get(host) != lease:
                    return False
                if int(answer["header"]["raft_term"]) == state.term:
                    return int(answer.get("TTL", 0)) > 0
            raise Refusal("its leader keeps changing")

        return await self._etcd.ask(keep_alive)

    async def resign(self, host: int) -> None:
        def revoke(connection: Connection) -> None:
            if lease := self._transact(connection)[1].leases.get(host):
                try:
                    connection.post("lease/revoke", {"ID": lease})
                except Etcd3Exception:  # It may just have run out.
                    if host in self._transact(connection)[1].leases:
                        raise

        await self.identity()
        self._leases.pop(host, None)
        await self._etcd.ask(revoke)

    async def roll(self) -> Roll:
        return (await self._state()).roll

    async def next_roll(self, known: Roll) -> Roll:
        state = await self._state()
        if state.roll != known:
            return state.roll
        await self._etcd.wait_for_change(below(self._prefix + "roll/"), state.revision)
        return await self.roll()

    async def next_epoch(self) -> tuple[int, Roll]:
        state = await self._state()
        for _ in range(_MOST_DRAWS):
            won, state = await self._draw(state, state.counter + 1)
            if won:
                return state.counter, state.roll
        raise Unreachable("other hosts keep drawing the next number first")

    async def ask_to_resign(self, host: int) -> None:
        if lease := (await self._state()).leases.get(host):
            still = {"key": self._key(f"roll/member/{host}"), "target": "LEASE", "lease": lease}
            mark = self._put(f"roll/unwanted/{host}", "", lease)
            await self._etcd.ask(lambda connection: self._transact(connection, still, mark))

    async def _state(self) -> _State:
        await self.identity()
        return (await self._etcd.ask(self._transact))[1]

    async def _draw(self, state: _State, number: int, *writes: Json) -> tuple[bool, _State]:
        """Moves the counter to `number`, unless it has moved since `state`."""
        unmoved: Json = {"key": self._key("counter")}
        if state.counter:
            unmoved |= {"target": "VALUE", "value": encoded(str(state.counter))}
        else:
            unmoved |= {"target": "CREATE", "create_revision": 0}
        move = self._put("counter", str(number))
        return await self._etcd.ask(lambda one: self._transact(one, unmoved, move, *writes))

    def _transact(
        self, connection: Connection, condition: Json | None = None, *writes: Json
    ) -> tuple[bool, _State]:
        """Blocks. Returns whether the writes were made, and the state straight afterwards."""
        identity = encoded(self._identity or "")
        same_cluster = {"key": self._key("identity"), "target": "VALUE", "value": identity}
        read = {"request_range": below(self._prefix)}
        answer = connection.post(
            "kv/txn",
            {
                "compare": [same_cluster, condition] if condition else [same_cluster],
                "success": [*writes, read],
                "failure": [read],
            },
        )
        return bool(answer.get("succeeded")), self._parse(answer)

    def _parse(self, answer: Json) -> _State:
        items = {
            decoded(item["key"]).removeprefix(self._prefix): item
            for item in answer["responses"][-1]["response_range"].get("kvs", ())
        }
        values = {key: decoded(item.get("value", "")) for key, item in items.items()}
        if values.get("identity") != self._identity:
            raise Refusal("it belongs to another etcd cluster, or has lost its data")
        members, leases, unwanted = [], {}, set()
        for key, value in values.items():
            kind, _, number = key.rpartition("/")
            if kind == "roll/member":
                members.append(Member(int(number), *_ENTRY.decode(value)))
                leases[int(number)] = int(items[key]["lease"])
            elif kind == "roll/unwanted":
                unwanted.add(int(number))
        return _State(
            Roll(tuple(sorted(members)), frozenset(unwanted)),
            leases,
            int(values.get("counter", 0)),
            int(answer["header"]["revision"]),
            int(answer["header"]["raft_term"]),
        )

    def _key(self, name: str) -> str:
        return encoded(self._prefix + name)

    def _put(self, name: str, value: str, lease: int = 0) -> Json:
        return {"request_put": {"key": self._key(name), "value": encoded(value), "lease": lease}}

"""Lets a host find out whether it can reach the others, before it joins and makes them stop."""

from collections.abc import Callable

from txfs.cluster.surroundings import Transport

_FRAME, _KNOCK, _ANSWER = b"F", b"?", b"!"
_LONGEST_ADDRESS = 300


class Door:
    """A transport that also answers knocks."""

    def __init__(self, transport: Transport, on_answer: Callable[[], None]) -> None:
        self._transport = transport
        self._on_answer = on_answer
        self.address = transport.address
        self.silent: set[str] = set()
        """The addresses that have been knocked at, and have not answered."""

    def send(self, address: str, frame: bytes) -> None:
        self._transport.send(address, _FRAME + frame)

    def knock(self) -> None:
        for address in sorted(self.silent):
            self._transport.send(address, _KNOCK + self.address.encode())

    async def run(self, deliver: Callable[[bytes], None]) -> None:
        def sort(frame: bytes) -> None:
            kind, rest = frame[:1], frame[1:]
            if kind == _FRAME:
                return deliver(rest)
            address = rest[:_LONGEST_ADDRESS].decode(errors="replace")
            if kind == _KNOCK:
                self._transport.send(address, _ANSWER + self.address.encode())
            elif kind == _ANSWER:
                self.silent.discard(address)
                self._on_answer()

        await self._transport.run(sort)

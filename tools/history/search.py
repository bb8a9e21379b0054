"""Judges a history by searching for the orders that would explain it.

It is told nothing but each step's result and when calls began and returned. Two orders must exist:

1. A serial order of the transactions and plain changes, in which each sees what the model says,
   and comes after all that had ended when it began. That is strict serializability.
2. An order of the commits, each within its call, such that every plain read and read-only
   transaction saw the changes of exactly the commits before one instant within its own call.

Each is Wing and Gong's search for a linearization, which remembers its dead ends.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from tools.history.model import Record, Scene, State, Step, initial, replay

_MOST_STATES = 300_000


class Failure(Exception):
    """A round went wrong."""


class Anomaly(Failure):
    """No order explains the history."""


class _Event(NamedTuple):
    ended: int
    began: int
    steps: list[Step]
    judged: bool
    changes: bool
    optional: bool = False
    likely: int = 0
    """When it has most likely taken effect. This only decides what is tried first."""


def check(scene: Scene, history: list[Record]) -> None:
    serial, instants = [], []
    for record in history:
        steps, changes, optional = record.steps, record.changes, record.optional
        if record.kind == "instant":
            instants.append(_Event(record.ended, record.began, steps, True, False))
            continue
        is_prompt = record.kind == "transaction" or optional
        likely = record.committing if is_prompt and record.committing else record.ended
        serial.append(_Event(record.ended, record.began, steps, True, changes, optional, likely))
        if changes:
            instants.append(
                _Event(record.ended, record.committing, steps, False, True, optional, likely)
            )
    _Search(serial, True).run(initial(scene))
    _Search(instants, False).run(initial(scene))


class _Search:
    def __init__(self, events: list[_Event], serial: bool) -> None:
        self._events = sorted(events, key=lambda event: event.ended)
        self._serial = serial

    def run(self, start: State) -> None:
        everything = tuple(range(len(self._events)))
        seen: set[tuple[tuple[int, ...], frozenset[Any]]] = set()
        stack, closest = [iter([(everything, start)])], everything
        while stack:
            left, state = next(stack[-1], (None, start))
            if left is None:
                stack.pop()
            elif not left:
                return
            elif (key := (left, frozenset(state.items()))) not in seen:
                if len(seen) == _MOST_STATES:
                    raise Failure(f"no verdict after {_MOST_STATES} states")
                seen.add(key)
                closest = min(closest, left, key=len)
                stack.append(self._moves(left, state))
        raise Anomaly(self._explain(closest))

    def _ready(self, left: tuple[int, ...]) -> list[int]:
        horizon = self._events[left[0]].ended
        return [index for index in left if self._events[index].began <= horizon]

    def _preference(self, index: int) -> tuple[bool, int]:
        return self._events[index].changes, self._events[index].likely

    def _moves(
        self, left: tuple[int, ...], state: State
    ) -> Iterator[tuple[tuple[int, ...], State]]:
        for index in sorted(self._ready(left), key=self._preference):
            event = self._events[index]
            after = replay(state, event.steps, judged=event.judged, serial=self._serial)
            if after is not None:
                yield tuple(other for other in left if other != index), after
                if not event.changes:
                    return  # A reader that fits here loses nothing by being put here.
        if self._events[left[0]].optional:
            yield left[1:], state

    def _explain(self, left: tuple[int, ...]) -> str:
        what = "no strict serial order" if self._serial else "no order of commits and instants"
        placed = len(self._events) - len(left)
        lines = [f"{what}: at best {placed} of {len(self._events)} fit, and then none of these:"]
        for index in self._ready(left):
            event = self._events[index]
            lines.append(f"  from {event.began} to {event.ended}")
            lines += [
                f"    {op.kind} {op.file} {op.arguments!r:.80} -> {result!r:.200}"
                for op, result in event.steps
            ]
        return "\n".join(lines)

"""The lock manager's decisions, one scene for each rule."""

import random

import pytest

from txfs.store.layout import PAGE
from txfs.txn.atoms import ADD, APPEND, DATA, NAMES, READ, UPDATE, WRITE
from txfs.txn.locker import Blocked, Cycle, Locker
from txfs.txn.locks import LockManager

X, Y, Z = 1, 2, 3


class Scene:
    def __init__(self, **options):
        self.locks = LockManager(**{"patient_reads": False, **options})
        self.a, self.b, self.c = (self.begin(name) for name in (b"a", b"b", b"c"))

    def begin(self, name=None):
        return self.locks.begin(Locker(name))

    def ask(self, locker, file, mode, span=(0, 1)):
        self.locks.acquire(locker, file, *span, mode)

    def blocked(self, *request):
        with pytest.raises(Blocked) as blocked:
            self.ask(*request)
        return blocked.value.request

    def wait(self, *request):
        """Returns the request, and a list that grows whenever it is woken."""
        request, wakings = self.blocked(*request), []
        request.wake = lambda: wakings.append(True)
        self.locks.enqueue(request)
        return request, wakings


@pytest.mark.parametrize("versions", [True, False])
@pytest.mark.parametrize("held", [READ, UPDATE, WRITE, ADD, APPEND])
@pytest.mark.parametrize("wanted", [READ, UPDATE, WRITE, ADD, APPEND])
def test_who_waits_for_whom(versions, held, wanted):
    s = Scene(versions=versions)
    s.ask(s.a, X, held)
    s.ask(s.b, X, wanted, (1, 2))
    compatible = held == wanted and held in (READ, ADD, APPEND)
    if compatible or (versions and READ in (held, wanted)):
        s.ask(s.b, X, wanted)
    else:
        assert s.blocked(s.b, X, wanted).blockers == [s.a]
    reads_past = versions and wanted == READ
    assert s.b.precedes(s.a) == (not compatible and reads_past)
    assert s.a.precedes(s.b) == (not compatible and not reads_past)


def test_a_reader_that_follows_a_writer_waits_for_it():
    s = Scene()
    s.ask(s.a, X, READ)
    s.ask(s.b, X, WRITE)
    s.ask(s.a, Y, WRITE)
    s.ask(s.b, Z, WRITE)
    s.ask(s.a, Z, READ)
    request = s.blocked(s.b, Y, READ)
    assert request.blockers == [s.a] and not request.optional


def test_a_reader_waits_for_a_prepared_writer_unless_it_precedes_it():
    s = Scene(patient_reads=True)
    s.ask(s.a, X, READ)
    s.ask(s.b, X, WRITE)
    s.ask(s.b, Y, WRITE)
    request, wakings = s.wait(s.c, Y, READ)
    assert request.optional
    s.locks.prepare(s.b)
    assert wakings and not s.blocked(s.c, Y, READ).optional and s.a.precedes(s.c)
    s.ask(s.a, Y, READ)


def test_a_patient_reader_goes_on_when_the_writer_waits_for_it():
    s = Scene(patient_reads=True)
    s.ask(s.a, X, WRITE)
    s.ask(s.b, Y, WRITE)
    _, wakings = s.wait(s.a, Y, READ)
    s.ask(s.b, X, READ)
    s.ask(s.begin(), X, READ)
    assert s.b.precedes(s.a) and not wakings
    s.ask(s.c, Z, WRITE)
    _, wakings = s.wait(s.b, Z, READ)
    s.wait(s.c, Y, WRITE)
    assert wakings


def test_a_waiter_keeps_its_turn():
    s = Scene(versions=False)
    s.ask(s.a, X, READ)
    first, woken = s.wait(s.b, X, WRITE)
    s.ask(s.c, X, READ, (1, 2))
    s.ask(s.c, Y, WRITE)
    second, woken_second = s.wait(s.c, X, READ)
    assert second.blockers == [s.b]
    s.ask(s.a, X, WRITE)  # It comes first anyway, and would otherwise wait for ever.
    s.locks.enqueue(again := s.blocked(s.b, X, WRITE), first)
    assert s.locks.queue == [again, second] and not woken and not woken_second
    s.locks.enqueue(elsewhere := s.blocked(s.b, X, WRITE), again)
    s.locks.dequeue(elsewhere)
    assert woken_second and s.locks.queue == [second]


def test_a_waiting_plain_operation_is_not_overtaken():
    s = Scene()
    s.ask(s.a, X, WRITE)
    first, _ = s.wait(plain := s.begin(), X, WRITE, (0, 2))
    s.locks.abort(plain)
    request, wakings = s.wait(s.b, X, WRITE, (1, 2))
    assert request.blockers == [plain] and s.a.precedes(s.b)
    s.ask(s.a, X, WRITE, (1, 2))
    s.locks.enqueue(s.blocked(s.begin(), X, WRITE), first)
    assert wakings


def test_a_plain_operation_never_loses_a_cycle():
    s = Scene()
    s.ask(s.a, X, WRITE)
    s.ask(s.a, Y, READ)
    for locker in (s.begin(), s.b):
        s.ask(locker, X, READ)
        with pytest.raises(Cycle if locker.name else Blocked) as refused:
            s.ask(locker, Y, WRITE)
        assert refused.value.request.blockers == ([] if locker.name else [s.a])


def test_a_wait_for_something_else_is_in_the_graph():
    s = Scene()
    assert s.locks.wait_behind(s.b, s.a) and s.locks.wait_behind(s.c, s.b)
    assert not s.locks.wait_behind(s.a, s.c)


@pytest.mark.parametrize("region", [DATA, NAMES])
@pytest.mark.parametrize("mode", [READ, WRITE])
def test_escalation_waits_until_no_rival_is_in_the_region(region, mode):
    s, start = Scene(), region[0]
    s.locks.escalate_after = 4
    s.ask(s.b, X, WRITE, (start + PAGE, start + PAGE + 1))
    for atom in range(start, start + 10, 2):
        s.ask(s.a, X, mode, (atom, atom + 1))
    s.locks.abort(s.b)
    for atom in range(start + 10, start + 20, 2):
        assert len(s.locks.held(s.a)) == (atom - start) // 2
        memory = s.a.memory
        s.ask(s.a, X, mode, (atom, atom + 1))
    assert s.locks.held(s.a) == [(X, *region, mode)] and 0 < s.a.memory < memory


@pytest.mark.parametrize("seed", range(30))
def test_noted_locks_decide_as_entered_ones_do(seed):
    def outcomes(most_notes):
        draw, s, seen = random.Random(seed), Scene(), []
        s.locks.notes.most = most_notes
        lockers = [s.a, s.b, s.c]
        for _ in range(150):
            locker, choice = draw.choice(lockers), draw.random()
            try:
                if choice < 0.9:
                    span = draw.choice([(0, 1), (0, 100), (0, PAGE), (0, 3 * PAGE), DATA, NAMES])
                    for file in range(12):
                        seen.append(s.locks.holds(locker, file, *span, draw.choice([READ, WRITE])))
                    s.ask(locker, draw.randrange(12), draw.choice([READ, READ, WRITE]), span)
                    continue
                seen.append(
                    sorted(s.locks.held(locker)) if choice < 0.92 else s.locks.commit(locker)
                )
                if choice < 0.92:
                    continue
            except (Blocked, Cycle) as refusal:
                seen.append((type(refusal), refusal.request.file, locker.name))
                s.locks.abort(locker)
            lockers[lockers.index(locker)] = s.begin(locker.name)
        for locker in lockers:
            s.locks.abort(locker)
        assert not s.locks.files and not s.locks.notes
        return seen

    assert outcomes(0) == outcomes(3) == outcomes(4096)


def test_a_name_that_is_read_and_then_written_takes_one_note():
    s, name = Scene(), (NAMES[0] + 7, NAMES[0] + 8)
    s.ask(s.a, X, READ, name)
    s.ask(s.a, X, WRITE, name)
    assert s.a.notes == 1 and s.locks.holds(s.a, X, *name, READ)
    with pytest.raises(Blocked):
        s.ask(s.b, X, WRITE, name)


def test_several_notes_can_cover_a_range_together():
    s = Scene()
    for page in range(2):
        s.ask(s.a, X, READ, (page * PAGE, (page + 1) * PAGE))
    assert s.locks.holds(s.a, X, 0, 2 * PAGE, READ)
    assert not s.locks.holds(s.a, X, 0, 3 * PAGE, READ)


@pytest.mark.parametrize("files", [1, 1000])
def test_few_locks_are_noted_that_take_long_to_enter(files):
    s = Scene()
    s.locks.notes.most = 4096
    for number in range(1000):
        first = number * 256 + 1
        s.ask(s.a, number % files, READ, (first * PAGE, (first + 254) * PAGE))
        assert sum(map(len, s.a.noted.values())) <= (64 if files == 1 else 256)
    s.locks.holdings_of(s.a)
    assert s.a.notes == 0 and s.a.memory == sum(one.memory for one in s.a.holdings.values())


def test_a_loser_lists_its_writes_without_entering_its_notes():
    s = Scene()
    for file in (X, Y):
        s.ask(s.a, file, READ, DATA)
        s.ask(s.a, file, WRITE)
    s.ask(s.b, Y, READ, NAMES)
    assert sorted(s.locks.each_held(s.a, WRITE)) == [(X, 0, 1, WRITE), (Y, 0, 1, WRITE)]
    assert list(s.locks.files) == [Y]


def test_a_file_gets_a_table_only_when_a_second_transaction_comes():
    s = Scene()
    for file in (X, Y):
        s.ask(s.a, file, WRITE)
    assert not s.locks.files
    assert s.blocked(s.b, X, WRITE).blockers == [s.a]
    assert list(s.locks.files) == [X]

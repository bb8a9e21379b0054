"""The parser of messages takes every message, and survives everything else."""

import random
import tracemalloc

import msgspec
from msgspec import inspect

from txfs.cluster.messages import Envelope, Message, parse
from txfs.store.layout import encode

KINDS = inspect.type_info(Message).types
# Headers that promise 4 GiB, deep nesting, text that is not UTF-8, and values of other types.
TRAPS = [bytes([code]) + b"\xff" * 4 for code in (0xC6, 0xC9, 0xDB, 0xDD, 0xDF)]
TRAPS += [b"\x91" * 5000, b"\xa1\xff", b"\xc0", b"\xc1", b"\xff", b"\xcf" + b"\xff" * 8, b"\x80"]


def sample(kind, chance):
    """A random value of a type."""
    match kind:
        case inspect.IntType():
            least = kind.ge or (kind.gt or 0) + (kind.gt is not None)
            return chance.choice([least, least + 1, kind.le or (kind.lt or 1 << 62) - 1])
        case inspect.BytesType():
            return chance.randbytes(chance.randint(kind.min_length or 0, kind.max_length or 40))
        case inspect.StrType():
            return chance.choice(["", "host", "wört"])
        case inspect.BoolType():
            return chance.random() < 0.5
        case inspect.FloatType():
            return chance.random()
        case inspect.NoneType():
            return None
        case inspect.UnionType():
            return sample(chance.choice(kind.types), chance)
        case inspect.TupleType():
            return tuple(sample(item, chance) for item in kind.item_types)
        case inspect.CollectionType():
            count = chance.randint(kind.min_length or 0, 3)
            return [sample(kind.item_type, chance) for _ in range(count)]
        case inspect.DictType():
            return {sample(kind.key_type, chance): sample(kind.value_type, chance)}
        case inspect.StructType() | inspect.NamedTupleType():
            return kind.cls(*(sample(field.type, chance) for field in kind.fields))
    raise NotImplementedError(kind)


def payloads(chance, rounds):
    for kind in KINDS * rounds:
        yield encode(Envelope(1, 2, sample(kind, chance), chance.randint(-2, 2)))


def test_every_kind_of_message_arrives_as_it_was_sent():
    for payload in payloads(random.Random(0), 10):
        assert encode(parse(payload)) == payload
        assert parse(payload[:-1]) is None and parse(payload + b"\0") is None


def test_a_damaged_message_is_refused_or_is_a_valid_one():
    chance, outcomes = random.Random(1), []
    for payload in payloads(chance, 20):
        for _ in range(40):
            data = bytearray(payload)
            for _ in range(chance.randint(1, 3)):
                at = chance.randrange(len(data) + 1)
                filler = chance.choice([chance.randbytes(1), chance.choice(TRAPS), b""])
                data[at : at + chance.randrange(3)] = filler
            envelope = parse(bytes(data))
            outcomes.append(envelope is None)
            assert envelope is None or msgspec.msgpack.decode(encode(envelope), type=Envelope)
    assert 0.5 < sum(outcomes) / len(outcomes) < 1


def test_a_short_message_cannot_claim_much_memory():
    tracemalloc.start()
    try:
        for payload in payloads(random.Random(2), 2):
            for at in range(len(payload)):
                for code in 0xC6, 0xDB, 0xDD, 0xDF:
                    parse(payload[:at] + bytes([code, 0, 0x40, 0, 0]) + payload[at + 1 :])
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()

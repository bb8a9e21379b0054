"""All that hosts say to each other. docs/internals/cluster.md tells when, and why."""

from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from txfs.cluster.surroundings import Member
from txfs.store.root import Root

Count = Annotated[int, Meta(ge=0)]
Key = tuple[Annotated[bytes, Meta(max_length=16)], int]
"""A branch's identity, or nothing for the mount's tree, and a file."""
Piece = tuple[Count, Count, Annotated[int, Meta(ge=0, le=31)]]
"""A range of atoms, and the lock modes that a host may grant on it."""
Rights = tuple[Piece, ...]
Rank = tuple[Count, Count]
Runs = list[tuple[Count, Annotated[int, Meta(gt=0, lt=1 << 40)]]]


class _Message(msgspec.Struct, array_like=True):
    pass


class Done(_Message, tag=0):
    pass


# Epochs


class Stop(_Message, tag=1):
    members: tuple[Member, ...]


class Holdings(_Message, tag=2):
    """Part of a report: the tokens that a host still uses, and whether it follows each file."""

    tokens: list[tuple[Key, Rights, bool]]


class Stopped(_Message, tag=3):
    """All of the sender's commits are on the disk, and it makes no more."""

    pages: Runs


class Resume(_Message, tag=4):
    root: Root
    suspects: tuple[int, ...] = ()


class Renew(_Message, tag=5):
    """Asks for a new epoch, which sheds all tokens that are not in use."""


# Tokens


class Party(NamedTuple):
    """A transaction, as other hosts know it."""

    host: int
    began: int
    age: int
    name: bytes
    uid: int


class Ask(_Message, tag=10):
    """To the coordinator, which passes it on to the holders as a callback."""

    host: int
    number: int
    key: Key
    piece: Piece
    age: int
    party: Party | None


class Callback(_Message, tag=11):
    ask: Ask


class Cancel(_Message, tag=12):
    host: int
    number: int
    key: Key


class Busy(_Message, tag=13):
    """To the asker: a transaction has a lock in the way, so the answer may take long."""

    number: int
    holder: Party


class Release(_Message, tag=14):
    key: Key
    rights: Rights
    commit: Count
    """The last one that may have changed the file under these rights."""
    follows: bool
    """The sender's kernel has pages of the file, and must be shown each commit to it."""


class Grant(_Message, tag=15):
    number: int
    key: Key
    rights: Rights
    commit: Count
    """The paper's verify option: the host has to reach this commit before it reads."""
    source: int
    """A host that has that commit."""
    followers: tuple[int, ...]


class Waits(_Message, tag=16):
    """Who waits for whom at the sender. It replaces the sender's last list."""

    edges: list[tuple[Party, Party]]


class Victim(_Message, tag=17):
    loser: Party
    winner: Party


# Commits


class WantTree(_Message, tag=20):
    """For the P lock. The coordinator passes it on to whoever asked before."""

    rank: Rank
    commit: Count


class PassTree(_Message, tag=21):
    host: int
    rank: Rank
    commit: Count


class WantLatest(_Message, tag=22):
    fetch: "Fetch"


class Fetch(_Message, tag=23):
    host: int
    number: int
    rank: Rank
    commit: Count
    latest: bool = False


class Shipment(_Message, tag=24):
    """What the receiver lacks: a root, and then segments."""

    root: Root | None
    segments: list[bytes]
    durable: Count
    fetch: int = 0
    """The number of the fetch that it answers. Without one, the P lock comes with it."""
    root_on_disk: bool = False
    pages: list[tuple[Count, bytes]] = []
    """Those that the force of `root` has written."""


class Forced(_Message, tag=25):
    root: Root


class Horizon(_Message, tag=26):
    """The sender reads nothing but what follows this root, and these kept versions."""

    rank: Rank
    kept: list[Count]


class Show(_Message, tag=27):
    """Answered once the receiver's programs can see nothing older than this commit."""

    commit: Count
    keys: list[Key]


class Shown(_Message, tag=28):
    unfollowed: list[Key]


class Advanced(_Message, tag=29):
    """A hint for hosts whose programs watch for changes."""

    commit: Count


# Pages and file numbers


class WantPages(_Message, tag=30):
    count: Annotated[int, Meta(gt=0, lt=1 << 32)]


class Pages(_Message, tag=31):
    """A grant, or to the coordinator pages that are given back."""

    runs: Runs


class WantFiles(_Message, tag=32):
    pass


class Files(_Message, tag=33):
    first: Count
    end: Count


class MakeRoom(_Message, tag=34):
    """The disk is nearly full. Answered once the receiver has given it all that it can spare."""


# Programs and people


class ProgramLock(NamedTuple):
    file: int
    is_flock: bool
    low: Count
    last: Count
    exclusive: bool
    uid: int


class Survey(_Message, tag=40):
    """Asks for the `flock` and `fcntl` locks on a file, or for file 0 on all of a tree."""

    key: Key
    for_mapping: bool = False


class Surveyed(_Message, tag=41):
    locks: list[ProgramLock]
    mapped: bool
    for_mapping: bool = False
    """The sender knows that programs have stored into the file through mappings."""
    could_map: bool = False
    """Programs outside transactions have it locked there, and open for reading and writing."""


class Unlocked(_Message, tag=42):
    key: Key


class Overrule(_Message, tag=43):
    """A store through a mapping has happened, so the transaction in its way loses."""

    key: Key
    name: bytes


class Inquiry(_Message, tag=44):
    pass


class Transactions(_Message, tag=45):
    commit: Count
    open: list[tuple[bytes, int, str]]
    """Each with its name, its owner and its state."""


class WhoUses(_Message, tag=46):
    """Before a merge, a restore or the deletion of a branch."""

    tree: Annotated[bytes, Meta(max_length=16)]


class Uses(_Message, tag=47):
    open: list[int]
    """The tree's files that programs have open."""
    work: str | None
    """What keeps a branch from being deleted."""


Message = (
    Done
    | Stop
    | Holdings
    | Stopped
    | Resume
    | Renew
    | Ask
    | Callback
    | Cancel
    | Busy
    | Release
    | Grant
    | Waits
    | Victim
    | WantTree
    | PassTree
    | WantLatest
    | Fetch
    | Shipment
    | Forced
    | Horizon
    | Show
    | Shown
    | Advanced
    | WantPages
    | Pages
    | WantFiles
    | Files
    | MakeRoom
    | Survey
    | Surveyed
    | Unlocked
    | Overrule
    | Inquiry
    | Transactions
    | WhoUses
    | Uses
)


class Envelope(msgspec.Struct, array_like=True):
    epoch: Count
    clock: Count
    """The sender's, so that no host dates a change before one that it has heard of."""
    body: Message
    call: int = 0
    """Positive if it wants a reply, which then has the negative."""


_ENVELOPE = msgspec.msgpack.Decoder(Envelope)


def parse(payload: bytes) -> Envelope | None:
    try:
        return _ENVELOPE.decode(payload)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        return None

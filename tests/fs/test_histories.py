"""The history checker notices when holes, lists or attribute flags are not serializable."""

import pytest

from tools.history import engine
from tools.history.search import Anomaly
from txfs.fs import acls, xattrs
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Reader

PUT = xattrs.put
FAULTS = {
    "holes are sought without locks": (Transaction, "seek", Reader.seek),
    "lists are not inherited": (acls, "inherit", lambda parent, mode, umask: (mode, b"", b"")),
    "flags are ignored": (xattrs, "put", lambda *arguments: PUT(*arguments[:5])),
}


@pytest.mark.uncompiled
@pytest.mark.parametrize("fault", FAULTS)
def test_it_is_caught(monkeypatch, fault):
    monkeypatch.setattr(*FAULTS[fault])
    with pytest.raises(Anomaly):
        for seed in range(300):
            engine.play(seed, "versions")

"""The mount options of a host."""

import importlib.util
import sys

import pytest

from tests.support.mounts import execute
from txfs.cluster.net.settings import check_usable
from txfs.cluster.surroundings import ClusterOptions
from txfs.daemon.options import parse_options
from txfs.errors import TxfsError

ETCD = "etcd=https://127.0.0.1"


def test_urls_and_paths_keep_their_case():
    options = parse_options(
        "ETCD=HTTPS://One/,etcd=https://[::1]:7,etcd_ca=/Ca,lease=3S,transfer=Simple,listen=:9"
    )
    assert list(map(str, options.host.etcd.endpoints)) == ["https://One:2379", "https://[::1]:7"]
    assert (options.host.etcd.ca, options.host.listen) == ("/Ca", ("", 9))
    assert options.host.options == ClusterOptions(3, "simple") and not options.versions


@pytest.mark.parametrize(
    ("options", "said"),
    [
        *[
            (f"{ETCD},{option}{value}", f"{option} cannot go with etcd")
            for option, value in [
                ("concurrency=versions", ""),
                ("mirror", "=/m"),
                ("degraded", ""),
                ("max_size", "=1G"),
                ("ro", ""),
            ]
        ],
        *[(f"{name}=2", f"{name} needs etcd=URL") for name in ("lease", "listen", "etcd_ca")],
        *[
            (f"etcd={url}", "etcd takes a URL")
            for url in (
                "",
                "a:1",
                "ftp://a",
                "http://",
                "http://a:99999",
                "http://a..b",
                "http://a/b",
            )
        ],
        (f"{ETCD},lease=1", "lease takes a duration from 2s"),
        (f"{ETCD},lease=soon", "lease takes"),
        (f"{ETCD},transfer=warp", "fast or superfast"),
        (f"{ETCD},listen=7000", "listen takes"),
        (f"{ETCD},etcd_key=k", "etcd_key needs etcd_cert"),
        ("etcd=http://a,etcd_ca=c", "etcd_ca needs https"),
        (f"{ETCD},etcd_ca=/no/such", "cannot read /no/such, which etcd_ca names"),
    ],
)
def test_a_refusal_names_the_option(options, said):
    with pytest.raises(TxfsError, match=said):
        check_usable(parse_options(options).host)


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(TxfsError, match=r"pip install 'txfs\[cluster\]'"):
        check_usable(parse_options(ETCD).host)


def test_a_lone_mount_loads_nothing_of_the_cluster():
    program = """if True:
        import sys, txfs.cli.mount, txfs.daemon.options, txfs.daemon.serving
        txfs.daemon.options.parse_options("cache_size=1G")
        print(*[name for name in sys.modules if name.startswith(("txfs.cluster", "etcd3gw"))])
    """
    assert execute(sys.executable, "-c", program).stdout.split() == []

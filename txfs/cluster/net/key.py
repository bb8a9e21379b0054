"""The store's key. Whoever can read it can read the store anyway, and may talk to its hosts.

It is one self-signed certificate with its private key. Each end of a connection presents it, and
trusts nothing else. It is valid at any time, so no host's clock matters.
"""

import contextlib
import errno
import os
import ssl
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from txfs.errors import TxfsError
from txfs.text import show

KEY_FILE = "cluster.key"
_LONGEST_KEY = 16 << 10


class Key(NamedTuple):
    client: ssl.SSLContext
    server: ssl.SSLContext


def store_key(store: str) -> Key:
    """Makes the key if the store has none. Of hosts that do so at once, the first one wins."""
    path = os.path.join(store, KEY_FILE)
    try:
        if not os.path.exists(path):
            _publish(path, _new_key())
        with open(path, "rb") as file:
            pem = file.read(_LONGEST_KEY)
    except OSError as error:
        raise TxfsError(
            error.errno or errno.EIO, f"cannot use the store's key {show(path)}: {error.strerror}"
        ) from None
    try:
        return Key(_context(ssl.PROTOCOL_TLS_CLIENT, pem), _context(ssl.PROTOCOL_TLS_SERVER, pem))
    except (ValueError, ssl.SSLError):
        raise TxfsError(
            errno.EIO,
            f"the store's key {show(path)} is damaged; unmount the store on every host and "
            "remove that file, and the next mount makes a new one",
        ) from None


def _new_key() -> bytes:
    private = Ed25519PrivateKey.generate()
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "txfs")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=private.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime(1960, 1, 1, tzinfo=UTC),
        not_valid_after=datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC),
    ).sign(private, None)
    secret = private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return certificate.public_bytes(Encoding.PEM) + secret


def _publish(path: str, contents: bytes) -> None:
    """A link never replaces a file, and gives the name only to contents that are whole."""
    unfinished = f"{path}.{os.urandom(8).hex()}"
    descriptor = os.open(unfinished, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with open(descriptor, "wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(descriptor)
        with contextlib.suppress(FileExistsError):
            os.link(unfinished, path)
    finally:
        os.unlink(unfinished)
    directory = os.open(os.path.dirname(path), os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)


def _context(protocol: int, pem: bytes) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    if protocol == ssl.PROTOCOL_TLS_SERVER:
        context.num_tickets = 0
    context.load_verify_locations(
        cadata=x509.load_pem_x509_certificate(pem).public_bytes(Encoding.DER)
    )
    with open(os.memfd_create("key"), "wb", buffering=0) as copy:  # `ssl` takes only a path.
        copy.write(pem)
        context.load_cert_chain(f"/proc/self/fd/{copy.fileno()}", password=b"")
    return context

"""Shows users' bytes as text that cannot forge a line or drive a terminal."""

_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t", '"': '\\"', "\\": "\\\\"}


def decode(name: bytes) -> str:
    """The form that names take in JSON: UTF-8, with other bytes as lone surrogates."""
    return name.decode("utf-8", "surrogateescape")


def encode(name: str) -> bytes:
    """The inverse of `decode`."""
    return name.encode("utf-8", "surrogateescape")


def show(name: str | bytes) -> str:
    """`name` itself if it is plain, else in double quotes with the escapes that `ctl` reads."""
    text = decode(name) if isinstance(name, bytes) else name
    plain = text.isprintable() and text == text.strip() and " -> " not in text
    if text and plain and '"' not in text and "\\" not in text:
        return text
    return '"' + "".join(_ESCAPES.get(char) or _printable(char) for char in text) + '"'


def _printable(char: str) -> str:
    return char if char.isprintable() else "".join(f"\\x{byte:02x}" for byte in encode(char))

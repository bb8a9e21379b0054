"""Shows users' bytes as text that cannot forge a line or drive a terminal."""

# Controls other than tab, line separators, overrides of direction, and bytes that are not UTF-8.
_UNSAFE = "[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\udc80-\udcff]"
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


def harmless(line: str) -> str:
    """`line` with everything escaped that could end it or drive a terminal."""
    import re  # It takes as long as the rest of a command's start.

    return re.sub(_UNSAFE, lambda match: "".join(f"\\x{b:02x}" for b in encode(match[0])), line)


def _printable(char: str) -> str:
    return char if char.isprintable() else "".join(f"\\x{byte:02x}" for byte in encode(char))

"""Reading fields, and the hash that everything is derived with (identity.md)."""

from blake3 import blake3


class Invalid(Exception):
    """Bytes or text that the spec does not allow."""


class Reader:
    """Takes fields from the front of a byte string."""

    def __init__(self, data: bytes) -> None:
        self.unread = data

    def take(self, length: int) -> bytes:
        if len(self.unread) < length:
            raise Invalid("the bytes end early")
        field, self.unread = self.unread[:length], self.unread[length:]
        return field

    def integer(self, length: int) -> int:
        return int.from_bytes(self.take(length))

    def between(self, least: int, most: int) -> int:
        """One byte that must lie in a range."""
        value = self.integer(1)
        if not least <= value <= most:
            raise Invalid(f"a byte is outside {least} to {most}")
        return value

    def finish(self) -> None:
        if self.unread:
            raise Invalid("bytes follow the last field")


def hash_parts(context: str, *parts: bytes) -> bytes:
    framed = b"".join(len(part).to_bytes(4) + part for part in parts)
    return blake3(framed, derive_key_context=context).digest()


def mac(key: bytes, data: bytes, length: int) -> bytes:
    return blake3(data, key=key).digest(length)

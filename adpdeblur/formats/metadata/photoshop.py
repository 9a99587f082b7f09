"""Photoshop's image resources. One of them holds the IPTC record: keywords, caption, credit and the like."""

import re
from collections.abc import Iterator

_IPTC = 0x404
_HEAD = re.compile(rb"8BIM(..)(.)", re.DOTALL)  # a resource's number, and the length of its name


def iptc_of(resources: bytes) -> bytes | None:
    return next((body for number, body, _ in _resources(resources) if number == _IPTC), None)


def with_iptc(resources: bytes, record: bytes | None) -> bytes:
    """With this record, if there is one, in place of their own."""
    if not record:
        return resources
    others = b"".join(whole for number, _, whole in _resources(resources) if number != _IPTC)
    return b"8BIM" + _IPTC.to_bytes(2) + bytes(2) + len(record).to_bytes(4) + record + bytes(len(record) % 2) + others


def _resources(data: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Each one's number, its body, and all its bytes. Names and bodies are padded to an even length."""
    at = 0
    while head := _HEAD.match(data, at):
        start = head.end() + (head[2][0] | 1) + 4
        length = int.from_bytes(data[start - 4 : start])
        end = start + length + length % 2
        yield int.from_bytes(head[1]), data[start : start + length], data[at:end]
        at = end

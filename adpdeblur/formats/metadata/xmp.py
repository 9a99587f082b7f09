"""Edits to an XMP packet. One that needs none keeps its bytes."""

import re
from collections.abc import Callable, Mapping
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

# Each pattern matches a property's namespace and name, joined.
VIDEO = r"ns\.google\.com/photos/1\.0/camera/(MicroVideo|MotionPhoto)"
GAIN_MAP = r"ns\.adobe\.com/hdr-gain-map/|ns\.apple\.com/HDRGainMap/"
DIRECTORY = r"ns\.google\.com/photos/(1\.0/container|dd)/"  # lists what follows the picture in its file
EXTENSION = r"ns\.adobe\.com/xmp/note/HasExtendedXMP|ns\.google\.com/photos/1\.0/(depthmap|image|audio)/"
THUMBNAILS = r"ns\.adobe\.com/xap/1\.0/Thumbnails"
DEVELOP_SETTINGS = r"ns\.adobe\.com/camera-raw-(saved-)?settings/|darktable\.sf\.net/(?!colorlabels)"
ATTACHMENTS = "|".join([VIDEO, GAIN_MAP, DIRECTORY, EXTENSION])


def number(packet: bytes, name: str) -> int | None:
    match = re.search(_number_pattern(name), packet)
    return int(match[2]) if match else None


def with_numbers(packet: bytes, numbers: Mapping[str, int]) -> bytes:
    """With new values for those of these properties that it has."""
    for name, value in numbers.items():
        packet = re.sub(_number_pattern(name), rb"\g<1>%d" % value, packet)
    return packet


def without(packet: bytes, pattern: str) -> bytes:
    """Without the properties that match."""

    def is_named(node: Any) -> bool:
        return bool(re.search(pattern, f"{node.namespaceURI}{node.localName}"))

    def remove(document: minidom.Document) -> bool:
        elements = document.getElementsByTagName("*")
        attributes = [(one, node) for one in elements for node in one.attributes.values() if is_named(node)]
        for element, attribute in attributes:
            element.removeAttributeNode(attribute)
        return _remove([element for element in elements if is_named(element)]) or bool(attributes)

    return apply_edit(packet, remove)


def with_item_lengths(packet: bytes, lengths: Mapping[int, int | None], keep_others: bool) -> bytes:
    """With Google's directory of the file corrected. Items are known by their old length; None removes one."""

    def update(document: minidom.Document) -> bool:
        gone = []
        for item in document.getElementsByTagNameNS("*", "li"):
            fields = fields_of(item)
            old = int(fields["Length"].nodeValue) if "Mime" in fields and "Length" in fields else 0
            if not old:
                continue
            new = lengths.get(old, old if keep_others else None)
            if new:
                fields["Length"].nodeValue = str(new)
            else:
                gone.append(item)
        _remove(gone)
        return True

    return apply_edit(packet, update) if re.search(DIRECTORY.encode(), packet) else packet


def items_of(node: Any, namespace: str, name: str) -> list[Any]:
    """The elements of every list of this name."""
    lists = node.getElementsByTagNameNS(namespace, name)
    return [
        item for one in lists for item in one.getElementsByTagNameNS("*", "li") if item.parentNode.parentNode is one
    ]


def fields_of(structure: Any) -> dict[str, Any]:
    """The nodes that hold its values, by their local names. XMP may write each as an attribute or as an element."""
    fields: dict[str, Any] = {}
    for element in [structure, *structure.getElementsByTagName("*")]:
        fields |= {node.localName: node for node in element.attributes.values()}
        if element.firstChild:
            fields[element.localName] = element.firstChild
    return fields


def holds_pictures(packet: bytes) -> bool:
    return bool(re.search(rb"G(Depth|Image):Data", packet))


def _number_pattern(name: str) -> bytes:
    return rb"""(%s(?:\s*=\s*["']|>))(\d+)""" % name.encode()


def _remove(elements: list[Any]) -> bool:
    for element in elements:
        element.parentNode.removeChild(element)
    return bool(elements)


def apply_edit(packet: bytes, edit: Callable[[minidom.Document], bool]) -> bytes:
    """`edit` says whether it changed anything."""
    try:
        document = minidom.parseString(packet.strip(b"\0 \t\r\n"))
        return b"".join(node.toxml("utf-8") for node in document.childNodes) if edit(document) else packet
    except (ExpatError, ValueError, LookupError, RecursionError):
        return packet  # it is no XML, so it claims nothing to any reader

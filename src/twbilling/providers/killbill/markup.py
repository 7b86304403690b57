"""Writing and reading Kill Bill's XML."""

import re
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, indent, tostring

from twbilling.providers.protocol import ProviderUnavailableError

# An invoice item's description column holds 255 characters.
MAX_LABEL_LENGTH = 200

_NOT_XML = re.compile("[\x00-\x1f\x7f-\x9f\ufffe\uffff]")


def add(parent: Element, path: str, text: object = None, **attributes: str) -> Element:
    """Append a new chain of elements such as `a/b/c`, and return the last."""
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    parent.text = None if text is None else str(text)
    parent.attrib.update(attributes)
    return parent


def child(parent: Element, tag: str) -> Element:
    """The child of that name, appended if it is missing."""
    found = parent.find(tag)
    return SubElement(parent, tag) if found is None else found


def label(text: str) -> str:
    return _NOT_XML.sub(" ", text)[:MAX_LABEL_LENGTH]


def render(root: Element) -> bytes:
    """ASCII with character references, which no guess at the encoding can spoil."""
    indent(root)
    body: bytes = tostring(root, encoding="us-ascii", xml_declaration=False)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + body + b"\n"


def parse(document: bytes, root_tag: str) -> Element:
    try:
        # Kill Bill writes no DOCTYPE, and without one there are no entities to expand.
        root = None if b"<!DOCTYPE" in document else fromstring(document)
    except (ParseError, ValueError, LookupError):
        root = None
    if root is None or root.tag != root_tag:
        raise ProviderUnavailableError(f"Kill Bill's <{root_tag}> document cannot be read")
    return root

"""Parsing XML safely: nothing external is fetched, and no entity is expanded."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.sax import ContentHandler, SAXParseException
from xml.sax.xmlreader import AttributesImpl

from defusedxml import EntitiesForbidden
from defusedxml.expatreader import create_parser

from ecgjax.io import encoding

MAX_DEPTH, MAX_ELEMENTS = 64, 1 << 20  # limits on the nesting and the number of elements
CHUNK = 1 << 20  # characters that are parsed at a time


class _Tree(ContentHandler):
    """A SAX handler that builds an element tree of limited size.

    SAX is used because it accepts undeclared namespace prefixes, which ElementTree's parser
    rejects.
    """

    def __init__(self) -> None:
        self.builder, self._depth, self._count = TreeBuilder(), 0, 0

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        self._depth, self._count = self._depth + 1, self._count + 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"its nesting is deeper than the limit of {MAX_DEPTH}")
        if self._count > MAX_ELEMENTS:
            raise ValueError(f"it has more than the limit of {MAX_ELEMENTS:,} elements")
        self.builder.start(name.rpartition(":")[2], dict(attrs.items()))

    def endElement(self, name: str) -> None:
        self._depth -= 1
        self.builder.end(name.rpartition(":")[2])

    def characters(self, content: str) -> None:
        self.builder.data(content)

    def skippedEntity(self, name: str) -> None:
        raise EntitiesForbidden(name, None, None, None, None, None)


def parse(path: Path) -> Element:
    """Parse a file and return its root element. The tags carry no namespaces."""
    # MUSE's files refer to an external DTD. With this option, SAX skips it without fetching it.
    parser = create_parser(forbid_external=False)
    parser.setContentHandler(tree := _Tree())
    try:
        # Decode the file first, since a text editor may change the encoding without updating the
        # XML declaration.
        with encoding.opened(path) as file:
            parser.feed(file.read(CHUNK).lstrip())
            while chunk := file.read(CHUNK):
                parser.feed(chunk)
        parser.close()
    except EntitiesForbidden as error:
        raise ValueError(f"it uses the entity {error.name!r}, and ecgjax expands none") from error
    except SAXParseException as error:
        place = f"line {error.getLineNumber()}"
        raise ValueError(f"it is not whole XML: {error.getMessage()}, in {place}") from error
    return tree.builder.close()


def has_root(text: str, tag: str) -> bool:
    """Return whether `text` is the start of an XML document with this element or document type."""
    return text.lstrip().startswith("<") and bool(re.search(rf"<(\w+:|!DOCTYPE )?{tag}[\s>]", text))


def child(parent: Element, path: str) -> Element:
    if (found := parent.find(path)) is None:
        raise ValueError(f"its {parent.tag} has no {path}")
    return found


def text_of(parent: Element, path: str) -> str:
    return (child(parent, path).text or "").strip()

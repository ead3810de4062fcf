"""XML, with nothing fetched and no entity expanded."""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ecgjax.io import cells

DEEPEST, MOST_ELEMENTS = 64, 1 << 20


def parse(path: Path) -> Element:
    """The tree, with no namespaces in its tags."""
    builder, parser, depth, count = TreeBuilder(), expat.ParserCreate(), 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if depth > DEEPEST:
            raise ValueError(f"its nesting is deeper than the limit of {DEEPEST}")
        if count > MOST_ELEMENTS:
            raise ValueError(f"it has more than the limit of {MOST_ELEMENTS:,} elements")
        builder.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    def refuse(name: str, *_: Any) -> None:
        raise ValueError(f"it uses the entity {name!r}, and ecgjax expands none")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.buffer_text = builder.data, True
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    try:
        # As text, since an editor changes the encoding and leaves its declaration.
        with path.open(encoding=cells.encoding_of(path), errors="replace") as file:
            parser.Parse(file.read(1 << 20).lstrip())
            while chunk := file.read(1 << 20):
                parser.Parse(chunk)
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not whole XML: {error}") from error
    return builder.close()


def has_root(text: str, tag: str) -> bool:
    return text.lstrip().startswith("<") and bool(re.search(rf"<(\w+:|!DOCTYPE )?{tag}[\s>]", text))


def child(parent: Element, path: str) -> Element:
    if (found := parent.find(path)) is None:
        raise ValueError(f"its {parent.tag} has no {path}")
    return found


def text_of(parent: Element, path: str) -> str:
    return (child(parent, path).text or "").strip()

"""XML parsing into elements with line numbers, with size and depth limits."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from splitcore.errors import InputError
from splitcore.text import limits


@dataclass(slots=True)
class XmlElement:
    """An element. Its tag has no namespace."""

    tag: str
    attributes: dict[str, str]
    location: str
    text: str = ""
    children: list[XmlElement] = field(default_factory=list)

    def find_all(self, *tags: str) -> list[XmlElement]:
        """Return the elements at a path below this one."""
        elements = [self]
        for tag in tags:
            elements = [
                child for parent in elements for child in parent.children if child.tag == tag
            ]
        return elements

    def iter_descendants(self, tag: str) -> Iterator[XmlElement]:
        """Yield the elements with a tag at any depth."""
        for child in self.children:
            if child.tag == tag:
                yield child
            yield from child.iter_descendants(tag)

    def find_text(self, *tags: str) -> str | None:
        """Return the text of the element at a path, or None."""
        elements = self.find_all(*tags)
        if len(elements) > 1:
            raise InputError(f"{elements[1].location}: a second <{tags[-1]}> in one <{self.tag}>")
        return elements[0].text if elements else None

    def get_required(self, name: str) -> str:
        """Return the attribute `name`, or else the text of that child. Raise InputError if both are
        absent.
        """
        value = self.attributes.get(name, self.find_text(name))
        if value is None:
            raise InputError(f"{self.location}: this <{self.tag}> has no {name}")
        return value


def parse_xml(text: str, source: str) -> XmlElement:
    """Return the root element. Entities are rejected, so nothing is expanded or fetched."""
    limits.check_limit(limits.ELEMENTS, text.count("<") - text.count("</"), "elements", source)
    builder = _TreeBuilder(source)
    # The text is already decoded, and editors leave blank lines above the declaration.
    declaration = re.match(r"\s*<\?xml\s[^>]*>", text)
    if declaration:
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    try:
        builder.parser.feed(text)
        builder.parser.close()
    except DefusedXmlException:
        raise InputError(f"{builder.get_location()}: XML entities are not allowed") from None
    except ParseError as error:
        line, column = error.position
        raise InputError(
            f"{source}, line {line}, column {column + 1}: not valid XML: "
            f"{expat.ErrorString(error.code)}"
        ) from None
    return builder.stack[0][0].children[0]


class _TreeBuilder:
    def __init__(self, source: str) -> None:
        self.source = source
        self.stack: list[tuple[XmlElement, list[str]]] = [(XmlElement("", {}, source), [])]
        self.parser = DefusedXMLParser(target=self)
        self.expat = self.parser.parser
        # A default attribute is copied into every element, and so expands as an entity does.
        self.expat.AttlistDeclHandler = self.reject_attribute_defaults

    def get_location(self) -> str:
        return f"{self.source}, line {self.expat.CurrentLineNumber}"

    def reject_attribute_defaults(self, *_: object) -> None:
        raise InputError(f"{self.get_location()}: XML attribute declarations are not allowed")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        element = XmlElement(tag.rpartition("}")[2], attributes, self.get_location())
        limits.check_limit(limits.DEPTH, len(self.stack), "levels of nesting", element.location)
        # The parser keeps each distinct name with its whole namespace.
        max_name_length = max(map(len, (tag, *attributes)))
        limits.check_limit(
            limits.NAME_LENGTH, max_name_length, "characters in a name", element.location
        )
        self.stack[-1][0].children.append(element)
        self.stack.append((element, []))

    def data(self, text: str) -> None:
        self.stack[-1][1].append(text)

    def end(self, _: str) -> None:
        element, parts = self.stack.pop()
        element.text = "".join(parts).strip()

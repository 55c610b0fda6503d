"""Reader dispatch for non-tabular formats. Readers are imported lazily."""

import contextlib
from collections.abc import Iterator
from importlib import import_module

from splitcore.errors import InputError
from splitcore.io.format_detection import InputFile
from splitcore.io.raw_model import RawNetwork, RawTraffic
from splitcore.io.readers import emulators, native, nodelink, repetita
from splitcore.io.readers.document import DocumentRecord, parse_document
from splitcore.text import limits
from splitcore.text.hints import ParseHints


def read_network(
    file: InputFile, hints: ParseHints, default_capacity: float | None = None
) -> RawNetwork:
    """Read the network in a file, with the demands that it holds."""
    with _guard_parsing(file):
        if file.kind == "document":
            document = DocumentRecord(parse_document(file.text, file.source), file.source)
            return _read_document_network(document, hints, default_capacity)
        if file.kind == "xml":
            return _read_xml_network(file, hints)
        reader = import_module(f"splitcore.io.readers.{file.kind}")
        network: RawNetwork = reader.read_network(file.text, file.source, hints)
        return network


def read_traffic(file: InputFile, hints: ParseHints) -> RawTraffic:
    """Read the demands in a file, which need not contain links."""
    if file.kind == "repetita":
        return repetita.read_traffic(file.text, file.source, hints)
    if file.kind == "document":
        with _guard_parsing(file):
            data = parse_document(file.text, file.source)
            document = DocumentRecord(
                {"demands": data} if isinstance(data, list) else data, file.source
            )
            if not nodelink.is_node_link(document):
                return native.read_traffic(document, hints)
            traffic = nodelink.read_network(document, hints).traffic
    else:
        traffic = read_network(file, hints).traffic
    if traffic is None:
        raise InputError(f"{file.source}: there are no demands in it")
    return traffic


@contextlib.contextmanager
def _guard_parsing(file: InputFile) -> Iterator[None]:
    """Reject an oversized file before parsing. On InputError, report a known unsupported format."""
    count, source = file.text.count, file.source
    limits.check_limit(limits.NODES, max(map(count, ("node [", "<node "))), "nodes", source)
    limits.check_limit(
        limits.LINKS, max(map(count, ("edge [", "<edge ", "<link "))), "links", source
    )
    demands = max(count('"rate":'), count('"src":') - limits.LINKS, count("<demand "))
    limits.check_limit(limits.DEMANDS, demands, "demands", source)
    try:
        yield
    except InputError:
        file.reject_unsupported_format()
        raise


def _read_document_network(
    document: DocumentRecord, hints: ParseHints, default_capacity: float | None
) -> RawNetwork:
    if nodelink.is_node_link(document):
        return nodelink.read_network(document, hints)
    if emulators.is_miniedit(document):
        return emulators.read_miniedit(document, hints, default_capacity)
    if emulators.is_containerlab(document):
        return emulators.read_containerlab(document, hints)
    return native.read_network(document, hints)


def _read_xml_network(file: InputFile, hints: ParseHints) -> RawNetwork:
    from splitcore.io.readers import graphml, sndlib
    from splitcore.io.readers.xml_parser import parse_xml

    root = parse_xml(file.text, file.source)
    if root.tag not in ("graphml", "network"):
        raise InputError(f"{root.location}: <{root.tag}> is neither GraphML nor SNDlib XML")
    read = graphml.read_network if root.tag == "graphml" else sndlib.read_xml
    return read(root, file.source, hints)

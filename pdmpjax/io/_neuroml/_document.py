"""A NeuroML or LEMS file with everything that it includes."""

import os
import re
from pathlib import Path, PurePosixPath

from ..._extras import require
from .._xml import MAX_BYTES, read_xml, root_name
from ._element import Element, by_name
from ._units import Units

MAX_FILES = 200
MAX_INCLUDE_DEPTH = 20
MAX_ANCESTORS = 20

_CORE_TYPES = {
    "Cells.xml",
    "Channels.xml",
    "Inputs.xml",
    "Networks.xml",
    "NeuroML2CoreTypes.xml",
    "NeuroMLCoreCompTypes.xml",
    "NeuroMLCoreDimensions.xml",
    "PyNN.xml",
    "Simulation.xml",
    "Synapses.xml",
}
# A scheme has two letters or more, unlike a Windows drive. Two slashes name another machine.
_REMOTE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:|//")
_VERSION_1 = "{http://morphml.org/"  # how each of its namespaces begins


class Document:
    """The top-level elements of a file and its includes, in order."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.elements: list[Element] = []
        self.warnings: list[str] = []
        self._files: set[Path] = set()
        self._size = 0
        self._load(path, ())
        self.path = Path(path)
        self.units = Units(self.tagged("Unit"))
        self.types = by_name(self.tagged("ComponentType"), "name")
        self._by_id: dict[str | None, list[Element]] = {}
        for element in self.elements:
            self._by_id.setdefault(element.get("id"), []).append(element)

    def tagged(self, *tags: str) -> list[Element]:
        return [element for element in self.elements if element.tag in tags]

    def of_kind(self, *kinds: str) -> list[Element]:
        return [element for element in self.elements if element.kind in kinds]

    def base_of(self, kind: str) -> str:
        """The first ancestor of a type that the file does not define."""
        for _ in range(MAX_ANCESTORS):
            if kind in self.types:
                kind = self.types[kind].get("extends") or ""
        return kind

    def follow(self, source: Element, attribute: str, *kinds: str) -> Element:
        """The element whose id an attribute holds, which must be of one of these kinds."""
        name = source.text(attribute)
        if name not in self._by_id:
            raise source.error(
                f'has {attribute}="{name}", which is not defined. Is an <include> missing?'
            )
        fitting = [element for element in self._by_id[name] if element.kind in kinds]
        if not fitting:
            raise self._by_id[name][0].unsupported(
                f"The {attribute} of <{source.tag}> may be", kinds
            )
        return by_name(fitting)[name]

    def _load(self, path: str | os.PathLike[str], includers: tuple[Path, ...]) -> None:
        text = read_xml(path)
        file = Path(path).expanduser()
        self._files.add(file.resolve())
        self._size += len(text)
        if self._size > MAX_BYTES:
            raise ValueError(
                f"With {file}, the included files pass the limit of {MAX_BYTES // 2**20} MiB."
            )
        for element in _root(text, file).children():
            if element.tag in ("include", "Include"):
                self._include(element, (*includers, file.resolve()))
            else:
                self.elements.append(element)

    def _include(self, element: Element, includers: tuple[Path, ...]) -> None:
        name = (element.get("file") or element.text("href")).replace("\\", "/")
        if _REMOTE.match(name):
            raise element.error(
                f"names the remote file {name}. Nothing is downloaded: save it beside this "
                "file, and include it by its name."
            )
        file = element.file.parent / name
        is_core = PurePosixPath(name).name in _CORE_TYPES
        if is_core and not (os.path.isfile(file) and _is_neuroml(file)):
            return
        if not os.path.isfile(file):
            raise element.error(f"names {name}, but there is no file {file}.")
        if file.resolve() in includers:
            chain = " -> ".join(each.name for each in (*includers, file))
            raise element.error(f"closes a cycle of includes, {chain}: remove it.")
        if file.resolve() in self._files:
            return
        if len(includers) > MAX_INCLUDE_DEPTH:
            raise element.error(f"nests includes deeper than the limit of {MAX_INCLUDE_DEPTH}.")
        if len(self._files) >= MAX_FILES:
            raise element.error(f"passes the limit of {MAX_FILES} files.")
        self._load(file, includers)


def _is_neuroml(file: Path) -> bool:
    """The core types are LEMS files, so a NeuroML file of the same name is the user's own."""
    return root_name(file) == "neuroml"


def _root(text: str, file: Path) -> Element:
    etree = require("lxml.etree", extra="neuroml")
    parser = etree.XMLParser(resolve_entities=False, remove_comments=True, remove_pis=True)
    try:
        root = Element(etree.fromstring(text, parser), file)
    except etree.XMLSyntaxError as error:
        raise ValueError(f"{file} is not well-formed XML: {error.msg}.") from None
    if root.node.tag.startswith(_VERSION_1) or root.tag == "channelml":
        raise ValueError(f"{file} is in version 1 of NeuroML. Convert it to NeuroML 2.")
    if root.tag not in ("neuroml", "Lems"):
        raise ValueError(
            f"{file} is not a NeuroML 2 or LEMS file: its root is <{root.tag}>."
            + " Read it with `read_sbml`." * (root.tag == "sbml")
        )
    return root

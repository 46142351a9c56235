"""A model of submodels (the package `comp`), flattened by libSBML.

libSBML would open whatever a file names, so it is given checked copies in a folder of its own.
"""

import collections
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import unquote

from ..._extras import require
from .._xml import MAX_ELEMENTS, read_xml
from ._refusals import Element, about, refusal

MAX_FILES = 100
MAX_DEPTH = 30

Parse = Callable[[str], Element]


def flatten(document: Element, path: Path, parse: Parse) -> None:
    libsbml = require("libsbml", extra="sbml")
    files = _Files(document, path, parse)
    if files.size_of(document.getModel(), depth=0) > MAX_ELEMENTS:
        raise ValueError(f"with its submodels, it has more than {MAX_ELEMENTS:,} elements.")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    with tempfile.TemporaryDirectory() as folder:
        for name, each in files.documents.items():
            Path(folder, name).write_text(libsbml.writeSBMLToString(each), encoding="utf-8")
        document.setLocationURI(f"file:{Path(folder, 'model.xml')}")
        status = document.convert(options)
    if status != libsbml.LIBSBML_OPERATION_SUCCESS:
        errors = [document.getError(i).getMessage() for i in range(document.getNumErrors())]
        detail = errors[0].strip().splitlines()[-1].strip() if errors else ""
        raise ValueError(f"its submodels cannot be put together. {detail}")


class _Files:
    """The documents that a model draws on, each under the name by which the others now know it."""

    def __init__(self, document: Element, path: Path, parse: Parse) -> None:
        self.documents = {"0.xml": document}
        self.sizes: dict[tuple[int, str], int] = {}
        path = path.resolve()
        names, pending = {path: "0.xml"}, collections.deque([path])
        while pending:
            file = pending.popleft()
            for link in _links(self.documents[names[file]]):
                with about(link):
                    source = _within(path.parent, file.parent, link.getSource())
                    if source not in names:
                        names[source] = f"{len(names)}.xml"
                        self.documents[names[source]] = parse(read_xml(source))
                        pending.append(source)
                    if len(names) > MAX_FILES:
                        raise ValueError(f"the model draws on more than {MAX_FILES} files")
                link.setSource(names[source])

    def size_of(self, model: Element, depth: int) -> int:
        """About how many elements a model has once its submodels are written out."""
        if depth > MAX_DEPTH:
            raise refusal(model, f"it contains itself, or submodels more than {MAX_DEPTH} deep")
        if model.getElementName() == "externalModelDefinition":
            document = self.documents[model.getSource()]
            return self.size_of(_model(document, model.getModelRef(), model), depth + 1)
        key = (int(model.getSBMLDocument().this), model.getId())
        if key not in self.sizes:
            plugin, document = model.getPlugin("comp"), model.getSBMLDocument()
            parts = plugin.getListOfSubmodels() if plugin else []
            inner = (self.size_of(_model(document, p.getModelRef(), p), depth + 1) for p in parts)
            self.sizes[key] = 1 + model.toSBML().count("<") // 2 + sum(inner)
        return self.sizes[key]


def _links(document: Element) -> Iterator[Element]:
    if plugin := document.getPlugin("comp"):
        yield from plugin.getListOfExternalModelDefinitions()


def _within(folder: Path, base: Path, source: str) -> Path:
    name = unquote(source).removeprefix("file:")
    file = None if ":" in name or name.startswith("//") else (base / name).resolve()
    if file is None or not file.is_relative_to(folder):
        raise ValueError(
            f"its source `{source}` is not in the model's folder. Copy the file there, and give "
            "its name as the source"
        )
    return file


def _model(document: Element, name: str, user: Element) -> Element:
    main, plugin = document.getModel(), document.getPlugin("comp")
    found = main if name in ("", main.getId()) else None
    if found is None and plugin:
        found = plugin.getModelDefinition(name) or plugin.getExternalModelDefinition(name)
    if found is None:
        raise refusal(user, f"there is no model `{name}`")
    return found

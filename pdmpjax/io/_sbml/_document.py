"""From XML text to a libSBML document that holds nothing that we would have to skip."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.parsers import expat

from ..._extras import require
from .._formula import MAX_SIZE
from ._composition import flatten
from ._refusals import Element, refusal

_WHOLE = re.compile(r"[+-]?[0-9]+")
_REAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
# libSBML presents part of the core of Level 3 Version 2 as a package.
_PACKAGES = ("comp", "l3v2extendedmath")


def parse(text: str, path: Path) -> Element:
    """The document. Keep it for as long as any of its elements is in use: it owns them."""
    document = _parse(text)
    if document.isPackageEnabled("comp"):
        flatten(document, path, _parse)
    for element, reason in _unsupported(document.getModel()):
        raise refusal(element, reason)
    return document


def _parse(text: str) -> Element:
    _Scan().run(text)
    libsbml = require("libsbml", extra="sbml")
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    _check_document(document)
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise ValueError("<sbml> is Level 1, and libSBML cannot convert it to Level 2.")
    return document


def _check_document(document: Element) -> None:
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if document.getLevel() > 2 and name not in _PACKAGES and document.getPackageRequired(name):
            raise ValueError(f"<sbml> requires the package `{name}`, which is not supported.")
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            # A message states the general rule first and this file's breach of it last.
            detail = error.getMessage().strip().splitlines()[-1].strip()
            raise ValueError(
                f"line {error.getLine()} is not valid SBML: {error.getShortMessage()}. {detail}"
            )
    if document.getModel() is None:
        raise ValueError("<sbml> holds no <model>.")


def _unsupported(model: Element) -> Iterator[tuple[Element, str]]:
    for rule in with_math(model.getListOfRules()):
        if rule.isAlgebraic():
            yield rule, "algebraic rules are not supported. Solve it into an assignment rule"
    for constraint in with_math(model.getListOfConstraints()):
        yield constraint, "constraints are not supported. Remove it, or stop the run with `until`"
    for reaction in model.getListOfReactions():
        yield from _unsupported_in_reaction(reaction)


def _unsupported_in_reaction(reaction: Element) -> Iterator[tuple[Element, str]]:
    if reaction.isSetFast() and reaction.getFast():
        yield reaction, 'fast="true" is not supported. Give the reaction its real rate'
    if not reaction.isSetKineticLaw():
        yield reaction, "it has no <kineticLaw>, so its rate is unknown"


def with_math(elements: Iterable[Element]) -> list[Element]:
    """Since Level 3 Version 2, a rule or an assignment may lack <math>, and then does nothing."""
    return [each for each in elements if each is not None and each.isSetMath()]


def references(reaction: Element) -> list[Element]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class _Scan:
    """Refuses what libSBML would misread, such as `1,5` for 1, or overflow its stack on."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate()
        self.open: list[tuple[str, dict[str, str]]] = []
        self.terms = 0
        self.text = ""

    def run(self, text: str) -> None:
        self.parser.StartElementHandler, self.parser.EndElementHandler = self.start, self.end
        self.parser.CharacterDataHandler = self.characters
        self.parser.Parse(text, True)

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        if not self.open and tag != "sbml":
            raise ValueError(f"it is not SBML: its root element is <{tag}>, not <sbml>.")
        self.open.append((tag, attributes))
        self.text = self.text + " <sep/> " if tag == "sep" else ""
        self.terms = 1 if tag == "math" else self.terms + bool(self.terms)
        if self.terms > MAX_SIZE:
            raise self.refusal(f"the formula has more than {MAX_SIZE:,} terms")

    def characters(self, text: str) -> None:
        if self.open[-1][0] == "cn":
            self.text += text

    def end(self, _: str) -> None:
        tag, attributes = self.open.pop()
        if tag == "math":
            self.terms = 0
        if tag == "cn" and not _is_number(self.text, attributes):
            kind = attributes.get("type", "real")
            raise self.refusal(f"<cn> holds `{self.text.strip()[:40]}`, not a decimal {kind}")

    def refusal(self, reason: str) -> ValueError:
        owner = "<math>"
        for tag, attributes in self.open:
            if name := attributes.get("id") or attributes.get("variable", attributes.get("symbol")):
                owner = f"<{tag}> `{name}`"
        return ValueError(f"{owner}, line {self.parser.CurrentLineNumber}: {reason}.")


def _is_number(text: str, attributes: dict[str, str]) -> bool:
    forms = {"integer": [_WHOLE], "rational": [_WHOLE, _WHOLE], "e-notation": [_REAL, _WHOLE]}
    patterns, parts = forms.get(attributes.get("type", ""), [_REAL]), text.split("<sep/>")
    return (
        attributes.get("base", "10") == "10"
        and len(parts) == len(patterns)
        and all(form.fullmatch(part.strip()) for form, part in zip(patterns, parts, strict=True))
    )

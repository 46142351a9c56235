"""Small SBML files, written from formulas in infix."""

from pathlib import Path

import libsbml

FILES = Path(__file__).parent / "fixtures" / "sbml"


def math(formula):
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def tag(name, inner="", /, **attributes):
    spell = lambda value: str(value).lower() if isinstance(value, bool) else value
    given = "".join(f' {key}="{spell(v)}"' for key, v in attributes.items() if v is not None)
    return f"<{name}{given}>{inner}</{name}>\n"


def listed(name, items):
    return tag(f"listOf{name}", "".join(items)) if items else ""


def compartment(id, size=None, constant=True):
    return "Compartments", tag("compartment", id=id, size=size, constant=constant)


def species(id, amount=None, **attributes):
    defaults = {"compartment": "cell", "hasOnlySubstanceUnits": True}
    defaults |= {"boundaryCondition": False, "constant": False}
    return "Species", tag("species", id=id, initialAmount=amount, **defaults | attributes)


def parameter(id, value=None, constant=True):
    return "Parameters", tag("parameter", id=id, value=value, constant=constant)


def function(id, formula):
    return "FunctionDefinitions", tag("functionDefinition", math(formula), id=id)


def initially(symbol, formula):
    return "InitialAssignments", tag("initialAssignment", math(formula), symbol=symbol)


def rule(kind, variable, formula):
    return "Rules", tag(f"{kind}Rule", math(formula), variable=variable)


def reaction(id, reactants, products, law, local=None, **attributes):
    def side(counts):
        return [
            tag("speciesReference", species=name, stoichiometry=count, constant=True)
            for name, count in counts.items()
        ]

    own = [tag("localParameter", id=name, value=value) for name, value in (local or {}).items()]
    inner = listed("Reactants", side(reactants)) + listed("Products", side(products))
    inner += tag("kineticLaw", math(law) + listed("LocalParameters", own)) if law else ""
    attributes = {"reversible": False, "fast": False} | attributes
    return "Reactions", tag("reaction", inner, id=id, **attributes)


def event(id, trigger, assign, *, initial=True, persistent=True, keeps=True, extra=""):
    assignments = [tag("eventAssignment", math(new), variable=name) for name, new in assign.items()]
    inner = tag("trigger", math(trigger), initialValue=initial, persistent=persistent)
    inner += extra + listed("EventAssignments", assignments)
    return "Events", tag("event", inner, id=id, useValuesFromTriggerTime=keeps)


def document(*parts, sbml="", version=1, **attributes):
    """A Level 3 file. It has a compartment `cell` without a size, unless given compartments."""
    if not any(kind == "Compartments" for kind, _ in parts):
        parts = (*parts, compartment("cell"))
    kinds = "FunctionDefinitions Compartments Species Parameters InitialAssignments Rules "
    kinds += "Constraints Reactions Events"
    lists = [listed(kind, [text for of, text in parts if of == kind]) for kind in kinds.split()]
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version{version}/core" {sbml} level="3" '
        f'version="{version}">'
        f"{tag('model', ''.join(lists), id='model', **attributes)}</sbml>"
    )


def converted(text, level, version):
    parsed = libsbml.readSBMLFromString(text)
    assert parsed.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(parsed)


def saved(folder, text):
    path = folder / "model.xml"
    path.write_text(text, encoding="utf-8")
    return path

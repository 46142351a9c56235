"""How much of each species a reaction uses and makes, in terms of the model's ids."""

import math
from collections.abc import Callable

from .._formula import Formula, Name, Number, call
from ._refusals import Element, refusal

Side = dict[str, Formula]


def sides(reaction: Element, read: Callable[[Element], Formula]) -> tuple[Side, Side]:
    """The reactants and the products that the reaction changes, with conversion factors."""
    model = reaction.getModel()

    def side(references: list[Element]) -> Side:
        found: Side = {}
        for reference in references:
            name = reference.getSpecies()
            if not (species := model.getSpecies(name)).getBoundaryCondition():
                count = _coefficient(reference, read)
                if factor := species.getConversionFactor() or model.getConversionFactor():
                    if model.getParameter(factor) is None:
                        raise refusal(species, f"its conversionFactor `{factor}` is no parameter")
                    count = call("times", count, Name(factor))
                found[name] = call("plus", found[name], count) if name in found else count
        return found

    return side(reaction.getListOfReactants()), side(reaction.getListOfProducts())


def net_changes(left: Side, right: Side) -> Side:
    zero = Number(0)
    return {
        name: call("minus", right.get(name, zero), left.get(name, zero)) for name in left | right
    }


def stated(reference: Element) -> float:
    """The number that a reference gives, or NaN."""
    # libSBML may fold a rational <stoichiometryMath> into these two.
    return reference.getStoichiometry() / (reference.getDenominator() or math.nan)


def _coefficient(reference: Element, read: Callable[[Element], Formula]) -> Formula:
    if reference.isSetStoichiometryMath():
        return read(reference.getStoichiometryMath())
    if reference.isSetId():
        return Name(reference.getId())
    if not math.isfinite(stated(reference)):
        raise refusal(reference, f"`{reference.getSpecies()}` has no `stoichiometry`")
    return Number(stated(reference))

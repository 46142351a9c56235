"""What each id of a model means, in terms of the network's state and parameters."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from ...models._network._quantity import TIME
from .._formula import Formula, Name, Number, call, check_representable, names, substitute
from ._document import references, with_math
from ._math import RATE_OF, MathReader
from ._refusals import Element, about, in_order, refusal
from ._stoichiometry import Side, net_changes, sides, stated

# Stands for a value that the file leaves out, which is an error only if something needs it.
_UNSET = "<unset>"
_FIRST_RATE_OF = "<first rate of>"

# The parameter for the molecules in a unit of amount. No id has a dot.
MOLECULES = "system.molecules"


def amount_of(species: str) -> str:
    """The name of a species' amount. Its id may mean its concentration."""
    return f"<amount>{species}"


class Symbols:
    """A model's ids, with its rules and initial assignments written out.

    Args:
        model: The model.
        values: Values of parameters, in place of the file's.
        fixed: The parameters that are written into the formulas as numbers.
        molecules: If given, the state holds each reacting species as `#id`, in molecules.

    Attributes:
        parameters: Every number that the user may set.
        state: For each id that reactions, rate rules or events change, its name in the network.
        reacting: The part of `state` that reactions change.
        laws: The rate of each reaction, in the file's units.
        sides: Its reactants and products, by their names in the network.
        unsized: The compartments whose size was needed, and taken as 1.
        guessed: The reactions whose split into two directions is a guess.
    """

    def __init__(
        self,
        model: Element,
        values: Mapping[str, Any] | None = None,
        fixed: Collection[str] = (),
        molecules: float | None = None,
    ) -> None:
        self.values, self.fixed, self.molecules = values or {}, fixed, molecules
        self.elements = _elements(model)
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.math = MathReader(model)
        self.parameters: dict[str, float] = {} if molecules is None else {MOLECULES: molecules}
        self.unsized: dict[str, None] = {}
        self.guessed: list[str] = []
        rules = self._by_target(model.getListOfRules())
        self.rate_rules = {name: rule for name, rule in rules.items() if rule.isRate()}
        self.assignment_rules = {name: rule for name, rule in rules.items() if not rule.isRate()}
        self.reacting = {n: n if molecules is None else f"#{n}" for n in self._reacting(model)}
        changed = {*self.rate_rules, *self._set_by_events(model), *self.reacting}
        self.state = {name: self._state_name(name) for name in self.elements if name in changed}
        self._written_sides = {r.getId(): sides(r, self._read) for r in model.getListOfReactions()}

        always = {name: self._read(rule) for name, rule in self.assignment_rules.items()}
        always |= {each.getId(): self._law(each) for each in model.getListOfReactions()}
        self._starts = self._resolve_starts(always, model)
        self._nows = self._resolve_nows(always)
        self.laws: dict[str, Formula] = {}
        self.sides: dict[str, tuple[Side, Side]] = {}
        for name, (left, right) in self._written_sides.items():
            with about(self.elements[name]):
                self.laws[name], self.sides[name] = (
                    self.now(name),
                    (self._side(left), self._side(right)),
                )

    def start(self, name: str) -> Formula:
        """The value of an id at time 0, in terms of parameters."""
        return self._complete(self._starts[name])

    def now(self, name: str) -> Formula:
        """The value of an id, in terms of the state, parameters and time."""
        return self._complete(self._nows[name])

    def formula(self, element: Element) -> Formula:
        """An element's <math>, in terms of the state, parameters and time."""
        with about(element):
            return self._complete(substitute(self._read(element), self._nows))

    def constants(self) -> list[str]:
        """The parameters, compartments and stoichiometries that have a value at the start."""
        others = (n for n in self.elements if n not in self.species and n not in self.laws)
        return [n for n in others if not any(r.startswith(_UNSET) for r in names(self._starts[n]))]

    def stoichiometry_reads(self, reaction: str) -> frozenset[str]:
        return frozenset().union(
            *(names(n) for side in self.sides[reaction] for n in side.values())
        )

    def in_molecules(self, amount: Formula) -> Formula:
        return amount if self.molecules is None else call("times", Name(MOLECULES), amount)

    def as_held(self, name: str, value: Formula) -> Formula:
        """An amount or another value, in the unit in which the state holds this id."""
        return self.in_molecules(value) if name in self.reacting else value

    def given_per_size(self, name: str) -> bool:
        """Whether this is a species that the file starts or reads as a concentration."""
        is_started_so = name in self.species and self.species[name].isSetInitialConcentration()
        return is_started_so or self.is_concentration(name)

    def is_concentration(self, name: str) -> bool:
        """Whether this is the id of a species that formulas read as a concentration."""
        if name not in self.species or self.species[name].getHasOnlySubstanceUnits():
            return False
        return self.elements[self.compartment(name)].getSpatialDimensionsAsDouble() != 0

    def compartment(self, species: str) -> str:
        name = self.species[species].getCompartment()
        if name not in self.elements or self.elements[name].getElementName() != "compartment":
            raise refusal(self.species[species], f"there is no <compartment> `{name}`")
        return name

    def holds_amount(self, name: str) -> bool:
        """Whether the state holds this id as an amount of a species."""
        return name in self.species and self.state.get(name) != f"[{name}]"

    def _state_name(self, name: str) -> str:
        # A rate rule gives the derivative of the concentration, so that is what must flow.
        if name in self.rate_rules and self.is_concentration(name):
            return f"[{name}]"
        return self.reacting.get(name, name)

    def _side(self, written: Side) -> Side:
        now = lambda count: self._complete(substitute(count, self._nows))
        return {self.state[name]: now(count) for name, count in written.items()}

    def _by_target(self, elements: Iterable[Element], *, once: bool = False) -> dict[str, Element]:
        """Rules or assignments by the id that each sets. Only what is set once may be constant."""
        found: dict[str, Element] = {}
        for element in with_math(elements):
            name = element.getSymbol() if once else element.getVariable()
            kind = self.elements[name].getElementName() if name in self.elements else None
            if kind not in ("species", "parameter", "compartment", "speciesReference"):
                raise refusal(element, f"there is no species, parameter or compartment `{name}`")
            if name in found:
                raise refusal(element, f"`{name}` is already set on line {found[name].getLine()}")
            if not once and self.elements[name].getConstant():
                raise refusal(element, f'`{name}` is constant. Give it constant="false"')
            found[name] = element
        return found

    def _without_assignment_rule(self, setters: dict[str, Element]) -> dict[str, Element]:
        for name in setters.keys() & self.assignment_rules.keys():
            raise refusal(setters[name], f"`{name}` is already set by an <assignmentRule>")
        return setters

    def _set_by_events(self, model: Element) -> Iterable[str]:
        for event in model.getListOfEvents():
            assignments = self._by_target(event.getListOfEventAssignments())
            yield from self._without_assignment_rule(assignments)

    def _reacting(self, model: Element) -> Iterable[str]:
        for reaction in model.getListOfReactions():
            for name in (reference.getSpecies() for reference in references(reaction)):
                if name not in self.species:
                    raise refusal(reaction, f"there is no <species> `{name}`")
                if self.species[name].getBoundaryCondition():
                    continue
                has_rule = name in self.rate_rules or name in self.assignment_rules
                if has_rule or self.species[name].getConstant():
                    raise refusal(
                        reaction,
                        f"it changes `{name}`, which is constant or set by a rule. "
                        'Give that species boundaryCondition="true"',
                    )
                yield name

    def _read(self, element: Element, local: Iterable[str] = ()) -> Formula:
        formula = self.math.read(element)
        used = {name.removeprefix(RATE_OF) for name in names(formula)}
        for name in sorted(used.difference(local, [TIME])):
            if name not in self.elements:
                raise refusal(element, f"it uses `{name}`, which the model does not define")
        return formula

    def _law(self, reaction: Element) -> Formula:
        law, local = reaction.getKineticLaw(), {}
        for each in map(law.getParameter, range(law.getNumParameters())):
            if each.getId() in local or not each.isSetValue() or math.isnan(each.getValue()):
                raise refusal(each, "a local parameter needs a value and an id of its own")
            name = f"{reaction.getId()}.{each.getId()}"
            local[each.getId()] = self._parameter(each, name, each.getValue())
        return substitute(self._read(law, local), local | {RATE_OF + n: Number(0) for n in local})

    def _parameter(self, element: Element, name: str, value: float) -> Formula:
        if math.isnan(value):
            return Name(_UNSET + element.getId())
        value = self.values.get(name, value)
        with about(element):
            check_representable("its value", value)
        if name in self.fixed:
            return Number(value)
        self.parameters[name] = value
        return Name(name)

    def _resolve_starts(self, always: dict[str, Formula], model: Element) -> dict[str, Formula]:
        assignments = self._by_target(model.getListOfInitialAssignments(), once=True)
        self._without_assignment_rule(assignments)
        defined = always | {name: self._read(each) for name, each in assignments.items()}
        known: dict[str, Formula] = {TIME: Number(0)}
        for name in self.elements:
            if name not in defined:
                known |= self._attribute(name)
        return self._resolve({name: _at_start(each) for name, each in defined.items()}, known)

    def _resolve_nows(self, always: dict[str, Formula]) -> dict[str, Formula]:
        known: dict[str, Formula] = {}
        for name in self.elements.keys() - always.keys():
            key = amount_of(name) if self.holds_amount(name) else name
            known[key] = Name(self.state[name]) if name in self.state else self._starts[key]
            if name in self.reacting and self.molecules is not None:
                known[key] = call("divide", known[key], Name(MOLECULES))
        return self._resolve(always, known)

    def _attribute(self, name: str) -> dict[str, Formula]:
        """The value that an element gives itself, as a parameter."""
        element = self.elements[name]
        match element.getElementName():
            case "speciesReference":
                count = stated(element)
                return {name: Name(_UNSET + name) if math.isnan(count) else Number(count)}
            case "species" if element.isSetInitialConcentration():
                key, value = f"initial_concentration.{name}", element.getInitialConcentration()
                return {f"[{name}]": self._parameter(element, key, value)}
            case "species":
                value = element.getInitialAmount() if element.isSetInitialAmount() else math.nan
                return {amount_of(name): self._parameter(element, f"initial_amount.{name}", value)}
            case "compartment":
                value = element.getSize() if element.isSetSize() else math.nan
            case _:
                value = element.getValue() if element.isSetValue() else math.nan
        return {name: self._parameter(element, self._value_name(name), value)}

    def _value_name(self, name: str) -> str:
        return f"initial_value.{name}" if name in self.state else name

    def _conversions(self, name: str, given: set[str]) -> dict[str, Formula]:
        """A species' id and its amount, each in terms of whichever form is given."""
        size, amount = Name(self.compartment(name)), Name(amount_of(name))
        if name in given:
            in_volume = call("times", Name(name), size)
            return {amount.name: in_volume if self.is_concentration(name) else Name(name)}
        symbol = call("divide", amount, size) if self.is_concentration(name) else amount
        if amount.name in given:
            return {name: symbol}
        return {name: symbol, amount.name: call("times", Name(f"[{name}]"), size)}

    def _resolve(
        self, defined: dict[str, Formula], known: dict[str, Formula]
    ) -> dict[str, Formula]:
        """Write each definition out in terms of what is known."""
        given, defined, known = {*defined, *known}, dict(defined), dict(known)
        for name in self.species:
            defined |= self._conversions(name, given)
        blamed = self.elements | self.assignment_rules
        for name in in_order({name: names(each) for name, each in defined.items()}, blamed):
            with about(blamed[name.removeprefix(amount_of(""))]):
                known[name] = substitute(defined[name], known)
        return known

    def _complete(self, formula: Formula, within: tuple[str, ...] = ()) -> Formula:
        """With derivatives written out, and nothing left unset."""
        filled: dict[str, Formula] = {}
        for name in sorted(names(self.math.counted(formula))):
            if name.startswith(_UNSET):
                filled[name] = self._default(name.removeprefix(_UNSET))
            elif name.startswith((RATE_OF, _FIRST_RATE_OF)):
                of = name.removeprefix(RATE_OF).removeprefix(_FIRST_RATE_OF)
                if name in within:
                    raise refusal(self.elements[of], "its rate is defined in terms of itself")
                rate = self._derivative(of)
                is_first = name.startswith(_FIRST_RATE_OF)
                rate = (
                    substitute(_at_start(rate), self._starts)
                    if is_first
                    else substitute(rate, self._nows)
                )
                filled[name] = self._complete(rate, (*within, name))
        return substitute(formula, filled) if filled else formula

    def _default(self, name: str) -> Formula:
        element = self.elements[name]
        kind = element.getElementName()
        if kind != "compartment":
            attribute = {"species": "initialAmount", "parameter": "value"}.get(
                kind, "stoichiometry"
            )
            raise refusal(element, f"the model needs its `{attribute}`, which is not given")
        self.unsized[name] = None
        return self._parameter(element, self._value_name(name), 1.0)

    def _derivative(self, name: str) -> Formula:
        """What `rateOf` gives, in terms of ids."""
        if name in self.assignment_rules or name in self._written_sides:
            raise refusal(self.elements[name], "`rateOf` cannot take what a formula defines")
        if name in self.rate_rules:
            return self._read(self.rate_rules[name])
        changes = {r: net_changes(*sides) for r, sides in self._written_sides.items()}
        terms = (call("times", each[name], Name(r)) for r, each in changes.items() if name in each)
        rate = call("plus", *terms)
        if not self.is_concentration(name) or self.species[name].getConstant():
            return rate
        size = self.compartment(name)
        dilution = call("times", Name(name), Name(RATE_OF + size))
        return call("divide", call("minus", rate, dilution), Name(size))


def _at_start(formula: Formula) -> Formula:
    rates = [name for name in names(formula) if name.startswith(RATE_OF)]
    return substitute(formula, {r: Name(r.replace(RATE_OF, _FIRST_RATE_OF)) for r in rates})


def _elements(model: Element) -> dict[str, Element]:
    """Everything that a formula may name."""
    reactions = list(model.getListOfReactions())
    named = [*model.getListOfSpecies(), *model.getListOfCompartments()]
    named += [*model.getListOfParameters(), *reactions]
    named += [each for reaction in reactions for each in references(reaction) if each.isSetId()]
    found: dict[str, Element] = {}
    for element in [*named, *model.getListOfFunctionDefinitions()]:
        if (first := found.setdefault(element.getId(), element)) is not element:
            raise refusal(element, f"its id is already used on line {first.getLine()}")
    return {element.getId(): element for element in named}

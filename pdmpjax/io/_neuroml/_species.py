"""From a `<species>` and its concentration model to pools and constants."""

from typing import NamedTuple

import jax

from ...models._membrane import Pool
from ...models._membrane._pools import FARADAY
from ...models._membrane._rate_functions import names_read
from .._formula import Call, Formula, Name, Number, call, evaluate, names, substitute
from ._component_type import Quantity, Signature, ancestry, definition, formula_of
from ._components import SURROUNDINGS, meanings_of, to_si
from ._document import Document
from ._element import Element, by_name
from ._expression import parse
from ._kinetics import kinetics
from ._units import in_si

MAX_STATES = 20
IONS = {"ca": "calcium", "ca2": "calcium2"}

_DECAY = {"restingConc": "concentration", "decayConstant": "time"}
_RETURN = "(restingConc - concentration) / decayConstant"
# The shell lies inside a sphere of the cell's area. Its volume is written without a difference.
_RADIUS = "sqrt(surfaceArea / (4 * 3.14159))"
_SHELL = f"(surfaceArea - 4 * 3.14159 * shellThickness * ({_RADIUS} - shellThickness / 3))"
# For each core type: its parameters, and the slope of its concentration in SI.
_CORE = {
    "decayingPoolConcentrationModel": (
        {**_DECAY, "shellThickness": "length"},
        f"iCa / (2 * {FARADAY} * shellThickness * {_SHELL}) + {_RETURN}",
    ),
    "fixedFactorConcentrationModel": (
        {**_DECAY, "rho": "rho_factor"},
        f"iCa / surfaceArea * rho + {_RETURN}",
    ),
    "fixedFactorConcentrationModelTraub": (
        {"restingConc": "concentration", "beta": "per_time", "phi": "rho_factor"},
        "iCa / surfaceArea * 1e-9 * phi + (restingConc - concentration) * beta",
    ),
}
_BASES = {"concentrationModel": {}} | {kind: each[0] for kind, each in _CORE.items()}
_DYNAMICS = ("StateVariable", "TimeDerivative", "OnStart", "OnCondition")
_STARTS = {"concentration": "initialConcentration", "extConcentration": "initialExtConcentration"}
_CURRENTS = {"iCa": "calcium", "iCa2": "calcium2"}
_BOUNDS = {"lt": "lowest", "leq": "lowest", "gt": "highest", "geq": "highest"}


class Interior(NamedTuple):
    """The concentrations that flow, and the constants: parameters, and states with no slope."""

    pools: dict[str, Pool]
    fixed: dict[str, float]


class _State(NamedTuple):
    """A state variable. Its formulas are in SI."""

    role: str  # what it exposes, or else its name
    dimension: str
    slope: Formula | None
    bounds: dict[str, Formula]


class _Model(NamedTuple):
    quantities: dict[str, Quantity]
    states: dict[str, _State]
    starts: list[tuple[str, Formula]]


def read_interior(
    document: Document, species: list[Element], area: float, v0: float, *, hold_calcium: bool
) -> Interior:
    ions: dict[str, Element] = {}
    for each in species:
        ion = each.get("ion") or each.id
        if ion not in IONS:
            raise each.unsupported("The ion of a species may be", IONS)
        if ions.setdefault(IONS[ion], each) is not each:
            raise each.error(f"is a second species of the ion {ion}: keep one.")
    interior = Interior({}, {})
    read = document.units.read
    if hold_calcium and (held := ions.pop("calcium", None)) and held.get("initialExtConcentration"):
        interior.fixed["calcium_outside"] = read(held, "initialExtConcentration", "concentration")
    for ion, each in ions.items():
        given = {name: read(each, name, "concentration") for name in _STARTS.values()}
        if min(given.values()) < 0:
            raise each.error("has a negative concentration.")
        given |= {"surfaceArea": area * in_si("area"), "v": v0 * in_si("voltage")}
        element = document.follow(each, "concentrationModel", *_kinds(document))
        with element.blamed():
            _add(interior, ion, _model(document, element), given)
        if (pool := interior.pools.get(ion)) and ion != "calcium" and _reads(pool, "calcium"):
            document.warnings.append(
                f"{element} reads iCa, so as in jNeuroML it is filled by the channels of the ion "
                "ca, and not by those of ca2. A ComponentType can read iCa2."
            )
    for ion in IONS.values():
        if ion not in interior.pools and any(_reads(p, ion) for p in interior.pools.values()):
            raise species[0].error(
                f"stands in a cell with a pool that the current of {ion} fills, but {ion} itself "
                "is absent or held fixed. Give it a concentration that changes."
            )
    return interior


def _reads(pool: Pool, ion: str) -> bool:
    return bool(names_read(pool.flow, [f"inward_{ion}"]))


def _kinds(document: Document) -> list[str]:
    return [*_CORE, *(name for name in document.types if document.base_of(name) in _BASES)]


def _model(document: Document, element: Element) -> _Model:
    element.allow_children()
    lineage, base = ancestry(document, element, _BASES)
    signature = Signature(_BASES[base], ("ion", "species", "segmentGroup"), _DYNAMICS)
    quantities, written, members = definition(document, element, lineage, signature)
    for name in ("decayConstant", "shellThickness"):
        if name in _BASES[base] and quantities[name].value <= 0:
            raise element.error(f"needs a positive {name}.")
    if not any(each.children("Dynamics") for each in lineage):
        slope = parse(_CORE[base][1]) if base in _CORE else None
        states = {name: _State(name, "concentration", None, {}) for name in _STARTS}
        states["concentration"] = _State(
            "concentration", "concentration", slope, {"lowest": Number(0.0)}
        )
        return _Model(quantities, states, [(name, Name(start)) for name, start in _STARTS.items()])
    tagged = lambda tag: [member for member in members if member.tag == tag]
    variables = by_name(tagged("StateVariable"), "name")
    if len(variables) > MAX_STATES:
        raise lineage[0].error(f"has more state variables than the limit of {MAX_STATES}.")

    def assigned(assignment: Element) -> tuple[str, Formula]:
        if (name := assignment.text("variable")) not in variables:
            raise assignment.error(f"sets `{name}`, which is no StateVariable.")
        return name, written(formula_of(assignment))

    slopes = dict(map(assigned, by_name(tagged("TimeDerivative"), "variable").values()))
    states = {
        name: _State(each.get("exposure") or name, each.get("dimension") or "none", None, {})
        for name, each in variables.items()
    }
    states = {name: state._replace(slope=slopes.get(name)) for name, state in states.items()}
    if "concentration" not in [state.role for state in states.values()]:
        raise lineage[0].error("needs a StateVariable that exposes `concentration`.")
    for handler in tagged("OnStart") + tagged("OnCondition"):
        handler.allow_children("StateAssignment")
    for condition in tagged("OnCondition"):
        name, level = assigned(condition.child("StateAssignment"))
        with condition.blamed():
            side = _side(written(parse(condition.text("test"))), name, level)
        if side is None or side in states[name].bounds or names(level) & set(states):
            raise condition.error(
                "is not supported. A condition may only keep a state within a bound, as "
                "`concentration .lt. 0` does. To hold calcium fixed instead, set `calcium`."
            )
        states[name].bounds[side] = level
    starts = [assigned(each) for start in tagged("OnStart") for each in start.children()]
    return _Model(quantities, states, starts)


def _side(test: Formula, name: str, level: Formula) -> str | None:
    """Which bound `level` is, if the test compares the state with it."""
    if isinstance(test, Call) and test.arguments == (Name(name), level):
        return _BOUNDS.get(test.operator)
    return None


def _add(interior: Interior, ion: str, model: _Model, given: dict[str, float]) -> None:
    """Each state that has a slope becomes a pool. `given` is in SI."""
    labels = {"concentration": ion, "extConcentration": f"{ion}_outside"}
    labels = {name: labels.get(each.role, f"{ion}_{name}") for name, each in model.states.items()}
    values = given | {name: q.value * in_si(q.dimension) for name, q in model.quantities.items()}
    values |= dict.fromkeys(model.states, 0.0)  # LEMS starts a state at 0 unless told otherwise
    for name, formula in model.starts:
        values[name] = _number(formula, values)
    meanings = SURROUNDINGS | {name: Number(given[name]) for name in given if name != "v"}
    meanings |= {name: to_si(Name(f"inward_{of}"), "current") for name, of in _CURRENTS.items()}
    meanings |= {name: to_si(Name(labels[name]), s.dimension) for name, s in model.states.items()}
    del meanings["vShift"]
    for name, state in model.states.items():
        unit = in_si(state.dimension)
        if state.slope is None:
            interior.fixed[labels[name]] = values[name] / unit
            continue
        _check_names(state.slope, [*meanings, *model.quantities])
        own, constants = meanings_of(state.slope, model.quantities, ion)
        interior.fixed.update(constants)  # the membrane holds them, as several states may share one
        slope = call("times", substitute(state.slope, meanings | own), in_si("time") / unit)
        fixed = {key: values[key] for key in values if key != "v"}
        bounds = {side: _number(level, fixed) / unit for side, level in state.bounds.items()}
        lowest, highest = bounds.get("lowest"), bounds.get("highest")
        start = values[name] / unit
        start = start if lowest is None else max(start, lowest)
        interior.pools[labels[name]] = Pool(
            initial=start if highest is None else min(start, highest),
            flow=kinetics({"slope of the pool": slope}, "slope of the pool"),
            lowest=lowest,
            highest=highest,
            unit="mM" if state.dimension == "concentration" else "",
        )


def _check_names(formula: Formula, known: list[str]) -> None:
    if unknown := sorted(names(formula) - set(known)):
        raise ValueError(f"its type reads `{unknown[0]}`, but there it has: {', '.join(known)}")


def _number(formula: Formula, values: dict[str, float]) -> float:
    _check_names(formula, list(values))
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        return float(evaluate(formula, values))

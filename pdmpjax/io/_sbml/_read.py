"""Reading an SBML file: the options, and the choices that they leave to the reader."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Literal

from ..._checks import check_finite, check_positive, listed
from ..._parameters import full_name, with_parameters
from ...models._network import ReactionNetwork
from .._xml import read_xml
from ._assembly import Assembly, assemble
from ._document import parse
from ._hybrid import choose_split
from ._pilot import Pilot
from ._refusals import Element
from ._size import chosen_size, has_whole_starts, size_from_units
from ._symbols import Symbols
from ._units import COUNTS, declared_units


def read_sbml(
    path: str | os.PathLike[str],
    *,
    flow: bool | Literal["auto"] | Collection[str] = False,
    split_reversible: bool = False,
    molecules: float | Literal["units", "auto"] = 1,
    abundant: float = 1000,
    t1: float | None = None,
    parameters: Mapping[str, float] | None = None,
    observe: Literal["amounts", "concentrations"] | Sequence[str] = "amounts",
) -> ReactionNetwork:
    """Read a model from an SBML file. Needs the extra `sbml`.

    Each reaction is a jump whose propensity is its kinetic law. The model observes each species'
    amount under its id, in the file's units. `with_parameters` and `sensitivity` know a parameter
    or a compartment's size by its id, a local parameter as `reaction.id`, and a species' initial
    amount or concentration by the species' id. Whatever `"auto"` chooses is printed.

    Args:
        path: The file.
        flow: The ids of the reactions that are deterministic; True for all of them; or `"auto"`
            for those among abundant species, and those that cannot be jumps.
        split_reversible: Whether a reversible law such as `kf * A - kr * B` becomes two jumps,
            with its added and its subtracted terms as their propensities. Otherwise it is refused.
        molecules: How many molecules one unit of amount is: a number; `"units"`, from the file's
            units; or `"auto"`, which takes those if they give plausible counts, or else picks.
        abundant: From how many molecules `flow="auto"` takes a species to be abundant.
        t1: The length of the runs to come. With it, `"auto"` judges the amounts by a pilot of
            the rate equations; without it, by the start.
        parameters: Values to set, as by `with_parameters`, before anything is chosen.
        observe: `"concentrations"` shows each species that the file gives as one under `[id]`,
            in place of its amount. A list names what to show: any ids, and `[id]`s.

    Raises:
        ValueError: If the file is not valid SBML, or uses anything that is not supported. The
            message names the element, its id and its line.
    """
    _check_options(molecules, abundant, t1)
    text = read_xml(path)
    try:
        document = parse(text, Path(path).expanduser())
        chooses = "auto" in (flow, molecules)
        reading = _Reading(document.getModel(), dict(parameters or {}), t1, chooses)
        size = reading.size(1 if flow is True else molecules)
        plan = reading.plan(flow, size, split_reversible, abundant)
        network = reading.network(dataclasses.replace(plan, observe=observe), size)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if molecules == 1:
        reading.warnings += _of_units(document.getModel(), network)
    for warning in reading.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return network


def _check_options(molecules: float | str, abundant: float, t1: float | None) -> None:
    numbers = {"abundant": abundant} | ({} if t1 is None else {"t1": t1})
    if not isinstance(molecules, str):
        numbers["molecules"] = molecules
    elif molecules not in ("units", "auto"):
        raise ValueError(f'`molecules` must be a number, "units" or "auto", not {molecules!r}.')
    for name, number in numbers.items():
        check_positive(name, number)
        check_finite(name, number)


class _Reading:
    """One reading of a model. Its rate equations and their pilot are made only if needed."""

    def __init__(
        self, model: Element, settings: dict[str, float], t1: float | None, chooses: bool
    ) -> None:
        self.model, self.settings, self.t1 = model, settings, t1
        self.reactions = [reaction.getId() for reaction in model.getListOfReactions()]
        self.symbols = Symbols(model)
        self.warnings: list[str] = []
        # Set later, a fraction of a molecule is rounded. Written in now, it would be refused.
        if settings and (chooses or any(map(self.symbols.stoichiometry_reads, self.reactions))):
            self._apply_settings()

    @functools.cached_property
    def pilot(self) -> Pilot:
        # Without reactions there is nothing to choose, and no need to compile a run.
        return Pilot.of(self._rate_equations(), self.t1 if self.reactions else None)

    def size(self, molecules: float | str) -> float | None:
        """The molecules in a unit of amount, or None if the amounts are counts as they stand."""
        if molecules == "auto":
            size, reason = chosen_size(self.model, self.symbols, self.pilot)
            print(f"A unit of amount is {size:.6g} molecules. {reason}, by {self.pilot.source}.")
            return None if size == 1 and has_whole_starts(self.symbols, self.pilot) else size
        size = size_from_units(self.model, self.symbols) if molecules == "units" else molecules
        return None if size == 1 else float(size)

    def plan(
        self, flow: bool | Collection[str], size: float | None, split: bool, abundant: float
    ) -> Assembly:
        if flow != "auto":
            return Assembly(self._named(flow), split)
        chosen = choose_split(self.model, self.symbols, self.pilot, size, split, abundant)
        print(
            f"Of {len(self.reactions)} reactions, by {self.pilot.source}:",
            *chosen.lines(),
            sep="\n",
        )
        if chosen.scarce:
            self.warnings.append(
                f"{listed(chosen.scarce)} must flow with only a few molecules, so their noise is "
                "partly left out."
            )
        if chosen.negative:
            self.warnings.append(f"the rate equations take {listed(chosen.negative)} below zero.")
        return Assembly(
            chosen.flowing,
            split,
            follow_sign=True,
            negative=chosen.negative,
            watched=chosen.watched,
        )

    def network(self, plan: Assembly, size: float | None) -> ReactionNetwork:
        symbols = self.symbols
        jumps = (name for name in self.reactions if name not in plan.flowing)
        # A jump's stoichiometry is fixed, so what it is computed from can be no parameter.
        fixed = set().union(*map(symbols.stoichiometry_reads, jumps))
        if fixed or size is not None:
            symbols = Symbols(self.model, symbols.parameters, fixed, size)
        network = assemble(self.model, symbols, plan)
        self.warnings += [f"<compartment> `{n}` has no size: 1 is taken." for n in symbols.unsized]
        if symbols.guessed:
            self.warnings.append(
                f"the split of {listed(symbols.guessed)} into two directions is a guess: the net "
                "rate is right, but the noise may not be. To be sure, write each direction as a "
                "reaction of its own."
            )
        return with_parameters(network, **self.settings) if self.settings else network

    def _rate_equations(self) -> ReactionNetwork:
        return assemble(self.model, self.symbols, Assembly(self.reactions))

    def _apply_settings(self) -> None:
        """Any that the rate equations lack, such as the size, are left for the final network."""
        equations, known = self._rate_equations(), {}
        for name in list(self.settings):
            with contextlib.suppress(ValueError):
                known[full_name(equations, name)] = self.settings[name]
                del self.settings[name]
        self.symbols = Symbols(self.model, with_parameters(equations, **known).parameters)

    def _named(self, flow: bool | Collection[str]) -> set[str]:
        if isinstance(flow, bool):
            return set(self.reactions if flow else ())
        chosen = {flow} if isinstance(flow, str) else set(flow)
        if unknown := chosen.difference(self.reactions):
            raise ValueError(
                f"`flow` names `{unknown.pop()}`, which is not a reaction. "
                f"The reactions are: {listed(self.reactions, 40) or 'none'}."
            )
        return chosen


def _of_units(model: Element, network: ReactionNetwork) -> list[str]:
    jumps = [reaction for reaction in network.reactions if not reaction.flow]
    units = declared_units(model, [name for r in jumps for name, _ in r.reactants + r.products])
    return [
        f"<species> `{name}` is measured in {unit}, and a jump changes it by whole units as if "
        'they were molecules. Pass `molecules="auto"` or a number, or `flow=True` for the rate '
        "equations."
        for name, unit in units.items()
        if model.getSpecies(name) and unit not in COUNTS
    ][:1]

"""The printed summary, gathered piece by piece so that memory does not grow with the paths."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._run.failures import explained, label
from .._run.moments import Moments
from .._status import Status
from ..io._stored._reading import NOT_RUN
from ._wording import in_flags

MOST_COMPONENTS = 8  # of a vector


class Spread:
    """The running moments of one value. They are taken in NumPy, so that nothing is compiled."""

    def __init__(self) -> None:
        nothing: Any = np.zeros(4)
        self.moments: Any = Moments(*nothing)
        self.complex = False  # if so, the last axis holds the two parts

    def add(self, rows: Any) -> None:
        if len(rows) == 0:
            return
        self.complex = np.iscomplexobj(rows)
        rows = (np.stack([rows.real, rows.imag], -1) if self.complex else rows).astype(np.float64)
        with np.errstate(all="ignore"):  # an observed value may be infinite, and is shown as such
            n, peak = len(rows), abs(rows).max(0)
            more: Any = (n, rows.mean(0), n * rows.var(0), peak)
            self.moments = self.moments.merged(Moments(*more))

    def texts(self) -> Iterator[tuple[str, str]]:
        """For each component, its index and its mean with the standard error."""
        n, mean, squares, _ = self.moments
        for index in list(np.ndindex(mean.shape))[:MOST_COMPONENTS]:
            error = f" ± {np.sqrt(squares[index] / (n - 1) / n):.2g}" if n > 1 else ""
            within = list(index[: len(index) - self.complex])
            part = (".real", ".imag")[index[-1]] if self.complex else ""
            yield f"{within or ''}{part}", f"{mean[index]:.6g}{error}"
        if mean.size > MOST_COMPONENTS:
            yield "[...]", f"{mean.size - MOST_COMPONENTS} more"


class Outcomes:
    """What became of the paths at one point of a sweep."""

    def __init__(self, names: Iterable[str]) -> None:
        self.ends = {name: Spread() for name in names}
        self.events = Spread()
        self.statuses: Counter[int] = Counter()
        self.first_failure: dict[int, tuple[int, float]] = {}

    def add(self, first_path: int, values: Mapping[str, Any]) -> None:
        status = values["status"]
        for code, row, count in zip(*np.unique(status, True, return_counts=True), strict=True):
            self.statuses[int(code)] += int(count)
            if code not in (Status.OK, NOT_RUN):
                self.first_failure.setdefault(int(code), (first_path + row, values["t_end"][row]))
        self.events.add(values["n_events"][status == Status.OK])
        for name, spread in self.ends.items():
            spread.add(values[name][status == Status.OK])


class Summary:
    """`variables` are those of the dataset's layout, with their `dims` and `attrs`."""

    def __init__(
        self, variables: Mapping[Any, Any], axes: dict[str, Any], only: list[str] | None
    ) -> None:
        self.axes = axes
        self.shown = _final_values(variables, only)
        self.units = {name: variables[name].attrs.get("units", "") for name in self.shown}
        n_points = int(np.prod([len(values) for values in axes.values()]))
        self.tallies = [Outcomes(self.shown) for _ in range(n_points)]
        self.needs = ["status", "t_end", "n_events", *self.shown]

    @property
    def all_ok(self) -> bool:
        return all(set(tally.statuses) == {Status.OK} for tally in self.tallies)

    def lines(self, outcomes: Iterable[int] = ()) -> Iterator[str]:
        """`outcomes` are the engine's codes of the failures seen, which are finer than statuses."""
        for point, tally in enumerate(self.tallies):
            yield f"\n{label(self.axes, point)}" if self.axes else ""
            yield from self._means(tally)
            yield from _losses(tally)
        for status in map(Status, sorted({c for t in self.tallies for c in t.first_failure})):
            yield f"\n{status.name}: {in_flags(explained(status, outcomes))}"

    def _means(self, tally: Outcomes) -> Iterator[str]:
        if not tally.statuses[Status.OK]:
            return
        rows = []
        for name, spread in tally.ends.items():
            for index, text in spread.texts():
                rows.append((f"final {self.shown[name]}{index}", f"{text} {self.units[name]}"))
        rows += [("events a path", text) for _, text in tally.events.texts()]
        width = max(len(name) for name, _ in rows)
        yield from (f"  {name:<{width}}  {text}".rstrip() for name, text in rows)


def _losses(tally: Outcomes) -> Iterator[str]:
    total = tally.statuses.total()
    if absent := tally.statuses[NOT_RUN]:
        yield f"  UNFINISHED: {absent:,} of {total:,} paths have not been run."
    for code, (path, t) in sorted(tally.first_failure.items()):
        yield (
            f"  FAILED: {tally.statuses[code]:,} of {total:,} paths, with {Status(code).name}. "
            f"The first is path {path}, at t={t:.6g}."
        )
    if tally.first_failure and (n_ok := tally.statuses[Status.OK]):
        yield f"  The means are of the {n_ok:,} paths that succeeded, and may be biased."


def _final_values(variables: Mapping[Any, Any], only: list[str] | None) -> dict[str, str]:
    """For each variable that holds an observed value at the end, the name to show."""
    shown = {
        name: name.rstrip("_").removesuffix("_end")
        for name, variable in variables.items()
        if name != "t_end" and name.rstrip("_").endswith("_end")
        if "path" in variable.dims and "time" not in variable.dims
    }
    if unknown := [name for name in only or () if name not in shown.values()]:
        raise ValueError(f"--only {unknown[0]}: the model observes {', '.join(shown.values())}.")
    return {name: short for name, short in shown.items() if not only or short in only}

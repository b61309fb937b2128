"""The value and Greeks of a book, by position, by underlying and by scenario."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxtree.core.arguments import single_choice
from jaxtree.core.checks import InputError
from jaxtree.io.column import Column, rows_by
from jaxtree.lattices.base import Lattice
from jaxtree.measures.calls import DEFAULT_LATTICE
from jaxtree.measures.greeks import GREEKS, desk_scales
from jaxtree.runtime.one_job import one_job
from jaxtree.tables.outcome import Outcome
from jaxtree.tables.pricer import Pricer
from jaxtree.tables.results import Part, Parts, free_names
from jaxtree.tables.risk.positions import Positions
from jaxtree.tables.risk.scenarios import Revaluation, Scenario, read_scenarios, revalue

POSITION, UNDERLYING, BOTH = LEVELS = ("position", "underlying", "both")
TODAY = Scenario()
NOT_A_POSITION = "not_a_position"
MOST_NAMED = 20

# Of positions times scenarios, in totals and as rows. Either takes about 5 GB.
MOST_VALUES, MOST_ROWS = 50_000_000, 3_000_000


@one_job()
def risk(
    source: Any,
    *,
    spot_shifts: Any = None,
    vol_shifts: Any = None,
    days: Any = None,
    by: str | None = None,
    greeks: bool = True,
    desk_units: bool = False,
    into: str | None = None,
    lattice: Lattice | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Any:
    """The value and Greeks of positions, and their profit or loss under scenarios.

    Each combination of the shifts is a scenario, and is a full revaluation. Each kind of shift is a
    number, a list, or text such as "-20%:20%:21".

    Args:
        source: As for `price_book`, with a `quantity` and a `multiplier` on each row.
        spot_shifts: Shares of the spot.
        vol_shifts: Amounts added to each vol: 0.05 is five points.
        days: Calendar days that pass.
        by: "position", "underlying" or "both". By default "underlying" if there are scenarios, and
            "both" if not.
        greeks: False leaves them out, which is about four times as fast.
        desk_units: Whether to give vega and rho per point, and theta per day.
        into: As for `price_book`.
        lattice: As for `price`.
        mesh: As for `price`.
        **options: As for `price_book`, and `multiplier`, a number or a dict by underlying, for the
            contracts that have none.

    Returns:
        A table with the `value`, the `pnl` against today's and the Greeks, each times quantity and
        multiplier. A total that lacks a position has the status "incomplete", and names the row.

    Example:
        >>> held = {"right": ["put"], "strike": [100], "expiry": [1], "quantity": [10]}
        >>> market = {"spot": 100, "rate": 0.05, "vol": 0.25}
        >>> grid = jt.risk(held, spot_shifts=[-0.1, 0.1], greeks=False, **market)
        >>> print(np.round(grid["pnl"], 2))
        [ 45.34 -30.31]
    """
    scenarios = read_scenarios(spot_shifts, vol_shifts, days)
    level = single_choice("by", by or (UNDERLYING if scenarios else BOTH), LEVELS)
    pricer = Pricer(lattice or DEFAULT_LATTICE, mesh=mesh)
    positions = Positions(source, pricer, **options)
    _check_size(len(scenarios), len(positions.rows), level)
    names = ("price", *(GREEKS if greeks else ()))
    found = revalue(positions, pricer, [TODAY, *scenarios], names)
    table, timing = positions.book.table, positions.book.completion.timing
    scales = desk_scales(timing.days_in_year) if desk_units else {}
    cases = [_Case(positions, x, found[x], found[TODAY], scales) for x in scenarios or [TODAY]]

    header = [*["level"] * (level == BOTH), "underlying", *(Scenario._fields if scenarios else ())]
    header += ["price", "implied_vol"] * (level != UNDERLYING)
    header += ["value", *["pnl"] * bool(scenarios), *names[1:], "status", "message"]
    kept = free_names(table.header, header) if level != UNDERLYING else {}
    header += kept.values()
    records = list(_records(positions, cases, level, kept))
    columns = {name: Column.of([record.get(name) for record in records]) for name in header}
    part = Part(columns, np.arange(len(records)), *_remarks(positions, cases))
    own_kind = None if table.frame is None else table.frame.implementation.value
    return Parts(header, iter([part]), kept).into(into or own_kind)


def _check_size(scenarios: int, positions: int, level: str) -> None:
    most = MOST_VALUES if level == UNDERLYING else MOST_ROWS
    if scenarios * positions > most:
        remedy = "give fewer" + ", or --by underlying" * (level != UNDERLYING)
        raise InputError(
            f"{scenarios:,} scenarios of {positions:,} positions are over the limit of {most:,} "
            f"values: {remedy}"
        )


class _Case:
    """Every position under one scenario."""

    def __init__(
        self,
        positions: Positions,
        scenario: Scenario,
        moved: Revaluation,
        today: Revaluation,
        scales: dict[str, float],
    ) -> None:
        self.positions, self.scenario, self.prices = positions, scenario, moved.results["price"]
        each = {"value": self.prices, "pnl": self.prices - today.results["price"]}
        each |= {
            name: x * scales.get(name, 1) for name, x in moved.results.items() if name != "price"
        }
        self.amounts = {name: x * positions.units + 0.0 for name, x in each.items()}
        failed = moved.outcome.failed | today.outcome.failed | positions.outcome.failed
        self.outcome = Outcome(failed, dict(positions.outcome.warned))
        for row, text in (today.outcome.warned | moved.outcome.warned).items():
            self.outcome.warn(row, text)
        # A row that does not say whose it is may belong to any total.
        self.nameless = sorted(row for row in failed if not positions.underlyings[row])

    def position(self, row: int) -> dict[str, Any]:
        if reason := self.positions.set_aside.get(row):
            return {"level": POSITION, "status": NOT_A_POSITION, "message": reason}
        sound = "ok", self._with_warnings(self.outcome.warned.get(row))
        status, message = self.outcome.failed.get(row, sound)
        record = {"level": POSITION, "status": status, "message": message}
        if status != "ok":
            return record
        numbers = {
            name: _number(x[row]) for name, x in (self.amounts | {"price": self.prices}).items()
        }
        return record | numbers | {"implied_vol": self.positions.implied_vols[row]}

    def total(self, rows: list[int]) -> dict[str, Any]:
        failed, warned = self.outcome.failed, self.outcome.warned
        own = [row for row in rows if row in failed and self.positions.underlyings[row]]
        priced = [row for row in rows if row not in failed]
        remarks = []
        if missing := len(own) + len(self.nameless):
            named = sorted([*own[:MOST_NAMED], *self.nameless[:MOST_NAMED]])[:MOST_NAMED]
            more = f" and {missing - len(named):,} more" * (missing > len(named))
            remarks.append(f"it leaves out {', '.join(map(self._name, named))}{more}")
        if doubts := [row for row in priced if row in warned]:
            more = f" (and {len(doubts) - 1:,} more rows have doubts)" * (len(doubts) > 1)
            remarks.append(f"{self._name(doubts[0])}: {warned[doubts[0]]}{more}")
        record = {
            "level": UNDERLYING,
            "status": "incomplete" if missing else "ok",
            "message": self._with_warnings(*remarks),
        }
        return record | {
            name: _number(x[priced].sum()) for name, x in self.amounts.items() if priced
        }

    def _name(self, row: int) -> str:
        symbol = self.positions.values["symbol"][row]
        return f"row {self.positions.chunk.numbers[row]}" + (f" ({symbol})" if symbol else "")

    def _with_warnings(self, *remarks: str | None) -> str:
        return "; ".join(filter(None, (*remarks, *self.positions.book.warnings)))


def _records(
    positions: Positions, cases: list[_Case], level: str, kept: dict[str, str]
) -> Iterator[dict[str, Any]]:
    """By underlying and then by scenario, with each total after its positions."""
    for (name,), places in rows_by(positions.underlyings).items():
        rows = places.tolist()
        held = [row for row in rows if row not in positions.set_aside]
        for case in cases:
            shared = {"underlying": name} | case.scenario._asdict()
            for row in rows if level != UNDERLYING else ():
                own = {new: positions.chunk.columns[old][row] for old, new in kept.items()}
                yield shared | case.position(row) | own
            if level != POSITION and held:
                yield shared | case.total(held)


def _remarks(positions: Positions, cases: list[_Case]) -> tuple[list[str], list[str]]:
    """One for each row, from the first scenario that has any."""
    first = Outcome()
    for case in reversed(cases):
        first.failed |= case.outcome.failed
        first.warned |= case.outcome.warned
    return first.remarks(positions.book.table.name, positions.chunk)


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None

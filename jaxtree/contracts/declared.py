"""What the engine may take for granted of a contract. The rest it must find out, or refuse."""

from jaxtree.contracts.base import Contract, Hints
from jaxtree.core.checks import InputError
from jaxtree.core.declarations import changed_since, still_holds
from jaxtree.core.features import Feature, Features, those_that_apply
from jaxtree.core.terms import Numbers
from jaxtree.markets.exposure import Exposure

# These describe a contract's values rather than make them, so restating one undoes no other.
DECLARATIONS = frozenset(
    """
    hints floor fixed_amount linear_tails several_assets in_fixed_point jumps may_pay_early
    delivered_later escrowed shifted aged exposure
    """.split()  # noqa: SIM905
)

NO_HINTS = Hints()


def holds(contract: Contract, declaration: str) -> bool:
    return still_holds(type(contract), declaration, DECLARATIONS)


def overrides(contract: Contract, hook: str) -> bool:
    return contract._overrides(hook)


def declared_hints(contract: Contract) -> Hints:
    stand = still_holds(type(contract), "hints", DECLARATIONS - {"linear_tails"})
    hints = contract.hints() if stand else NO_HINTS
    if contract.linear_tails and holds(contract, "linear_tails"):
        return hints._replace(linear_tails=True)
    return hints


def declared_floor(contract: Contract) -> Numbers | None:
    return contract.floor() if holds(contract, "floor") else None


def declared_exposure(contract: Contract) -> Exposure | None:
    return contract.exposure() if holds(contract, "exposure") else None


def may_exercise(contract: Contract) -> Numbers:
    """`Contract.exercisable`, which says nothing of an offer that a subclass has added."""
    return "offer" in changed_since(type(contract), "exercisable") or contract.exercisable()


def may_pay_early(contract: Contract) -> bool:
    if holds(contract, "may_pay_early"):
        return contract.may_pay_early()
    return any(overrides(contract, hook) for hook in ("offer", "events", "walls", "flow"))


def features_of(contract: Contract) -> Features:
    """Those of one trade, from its hooks."""
    needs = {
        Feature.EVENTS: bool(contract.events()),
        Feature.OFFER: may_exercise(contract) is not False,
        Feature.FLOW: overrides(contract, "flow"),
        Feature.WALLS: contract.walls() is not None,
        Feature.STATE_GRID: overrides(contract, "sized"),
        Feature.OWN_SUMS: not (contract.in_fixed_point and holds(contract, "in_fixed_point")),
    }
    return those_that_apply(needs)


def require(contract: Contract, restatement: str, cause: str, remedy: str) -> None:
    """Raise unless the contract has its own such method, and has not changed since it got it."""
    name = type(contract).__name__
    if not overrides(contract, restatement):
        raise InputError(f"{cause}, which a {name} cannot take: {remedy}")
    if not holds(contract, restatement):
        changed = min(changed_since(type(contract), restatement) - DECLARATIONS)
        raise InputError(
            f"{cause}, but {name} overrides `{changed}`, and so cannot inherit `{restatement}`: "
            f"give it its own, or {remedy}"
        )

"""Keep a market in a versioned JSON file."""

import dataclasses
import json
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.core.checks import InputError
from jaxtree.core.terms import Terms
from jaxtree.io.output import whole_file
from jaxtree.markets.curves import Curve
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market

FORMAT, VERSION = "jaxtree-market", 1


def save_market(path: str | Path, market: Market, as_of: date | None = None) -> None:
    """`as_of` is the date that its times count from. The file appears whole or not at all."""

    def plain(value: Any) -> Any:
        if isinstance(value, Terms):
            return {
                field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)
            }
        return None if value is None else np.asarray(value).tolist()

    if not isinstance(market, Market):
        raise InputError(f"market is a {type(market).__name__}: only a Market can be saved")
    record = {"format": FORMAT, "version": VERSION, "as_of": as_of and as_of.isoformat()}
    with whole_file(Path(path)) as file:
        json.dump(record | plain(market), file, indent=1)


def load_market(path: str | Path) -> Market:
    return read_market(Path(path))[0]


def read_market(path: Path) -> tuple[Market, date | None]:
    def typed(value: Any) -> Any:
        return (
            (LocalVol if "spots" in value else Curve)(**value) if isinstance(value, dict) else value
        )

    try:
        record = json.loads(path.read_bytes())
        if not isinstance(record, dict) or record.pop("format", None) != FORMAT:
            raise InputError("it is not a market saved by jaxtree")
        if (version := record.pop("version", None)) != VERSION:
            raise InputError(
                f"its version is {version!r}, and this jaxtree reads {VERSION}: upgrade"
            )
        as_of = record.pop("as_of", None)
        market = Market(**{name: typed(value) for name, value in record.items()})
        return market, as_of and date.fromisoformat(as_of)
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} cannot be used as a market: {error}") from None

"""When a chain's quotes were taken, where the stamp has no zone and so may be in any."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from jaxtree.io.cells import Notation
from jaxtree.io.column import Column
from jaxtree.io.tables import Chunk
from jaxtree.reading.columns import Columns

QUARTER_HOUR = timedelta(minutes=15)
FURTHEST_ZONE = timedelta(hours=14)

# In a chain that is trading, the last trade of all is no longer before the snapshot than this.
LONGEST_LULL = timedelta(minutes=20)


def column_with_zone(sample: Chunk, columns: Columns, notation: Notation) -> str | None:
    """One that has the same moments as the stamps, but as Unix times or with their zone."""
    own = columns.first("date")
    stamps = _timestamps(sample.columns[own], notation) if own else {}
    if not stamps or any(stamp.tzinfo for stamp in stamps.values()):
        return None
    for column, cells in sample.columns.items():
        others = {} if column in columns.used() else _timestamps(cells, notation)
        if others.keys() == stamps.keys() and all(_is_same(stamps[k], others[k]) for k in stamps):
            return column
    return None


def are_in_utc(sample: Chunk, columns: Columns, notation: Notation, zone: ZoneInfo) -> bool:
    """Whether the stamps come just after the last trade only if they are read so, as Cboe's do."""
    if not (own := columns.first("date")) or not (traded := columns.first("last_trade")):
        return False
    stamps = _timestamps(sample.columns[own], notation).values()
    if not stamps or any(stamp.tzinfo for stamp in stamps):
        return False
    if not (trades := _timestamps(sample.columns[traded], notation, None).values()):
        return False
    latest = max(trade if trade.tzinfo else trade.replace(tzinfo=zone) for trade in trades)
    return timedelta(0) <= max(stamps).replace(tzinfo=UTC) - latest <= LONGEST_LULL


def _timestamps(cells: Column, notation: Notation, most: int | None = 50) -> dict[int, datetime]:
    moments = enumerate(notation.column("stamp", cells[:most]).values)
    return {row: moment for row, moment in moments if isinstance(moment, datetime)}


def _is_same(stamp: datetime, other: datetime) -> bool:
    """They differ only as two zones can, give or take the minute that a stamp may be cut to."""
    if other.tzinfo is None:
        return False
    gap = abs(stamp.replace(tzinfo=UTC) - other)
    minute = timedelta(minutes=1)
    return gap <= FURTHEST_ZONE and (gap + minute) % QUARTER_HOUR < 2 * minute

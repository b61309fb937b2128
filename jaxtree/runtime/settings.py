"""How books are run: on how many cores, with which cache, and whether progress shows."""

import os
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

from jaxtree.core.checks import InputError
from jaxtree.runtime.cores import usable_cores

_chosen: dict[str, Any] = {}


def configure(
    *,
    cores: int | None = None,
    cache: str | Path | bool | None = None,
    progress: bool | None = None,
    optimise: bool | None = None,
) -> AbstractContextManager[Any]:
    """Change how this process runs books; in a `with` statement, only until its end.

    A setting that is not given stays as it is. None of them moves a price beyond rounding.

    Args:
        cores: The most to use. By default `JAXTREE_CORES`, or all that the process may use.
        cache: The folder for compiled programs, or False for none. By default `JAXTREE_CACHE`, or
            `jaxtree` in the user's cache folder.
        progress: False hides the progress of long work.
        optimise: False compiles sooner but runs about ten times slower, for a tiny job done once.

    Example:
        >>> with jt.configure(cores=1, progress=False):
        ...     print(jt.price(jt.Vanilla("call", 100, 1), jt.Market(100, 0.05, 0.25)).round(3))
        12.336
    """
    if cores is not None:
        cores = _core_count("cores", cores)
    given = {"cores": cores, "cache": cache, "progress": progress, "optimise": optimise}
    earlier = dict(_chosen)
    _chosen.update({name: value for name, value in given.items() if value is not None})
    restore = ExitStack()
    restore.callback(_chosen.update, earlier)
    restore.callback(_chosen.clear)
    return restore


def cores() -> int:
    most = _chosen.get("cores")
    if most is None and (text := os.getenv("JAXTREE_CORES")):
        most = _core_count("JAXTREE_CORES", text)
    return min(usable_cores(), most or usable_cores())


def cache_folder() -> Path | None:
    chosen = _chosen.get("cache", True)
    if chosen is True:
        chosen = os.getenv("JAXTREE_CACHE")
    if chosen is None:
        return Path(os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxtree"
    return Path(os.path.expanduser(chosen)) if chosen else None


def shows_progress() -> bool:
    return bool(_chosen.get("progress", True))


def optimises() -> bool:
    return bool(_chosen.get("optimise", True))


def _core_count(name: str, value: Any) -> int:
    if not str(value).isdecimal() or int(value) < 1:
        raise InputError(f"{name} is {value!r}: give a whole number, 1 or more")
    return int(value)

"""Report the rows that failed or warned, on standard error."""

from jaxtree.io.messages import report


class Reporter:
    """Prints the first few failures and warnings, and counts the rest."""

    SHOWN = 10

    def __init__(self) -> None:
        self.counts = {"error": 0, "warning": 0}

    def _note(self, kind: str, message: str) -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= self.SHOWN:
            report(f"{kind}: {message}")

    def failure(self, message: str) -> None:
        self._note("error", message)

    def warning(self, message: str) -> None:
        self._note("warning", message)

    def finish(self) -> int:
        """Return how many rows failed."""
        for kind, count in self.counts.items():
            if count > self.SHOWN:
                report(f"{count:,} rows have {kind}s in all")
        return self.counts["error"]

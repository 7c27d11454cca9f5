"""Knowing which files a restarted server would not have to read again."""

from rtfmri.inputs.scanner.listing import Stamp


class Ledger:
    """Files count once all that came from them is recorded.

    Those of a run that is numbered by names count only when it ends, since the numbering can
    only be rebuilt from all of them.
    """

    def __init__(self) -> None:
        self._used: list[Stamp] = []
        self._by_name: dict[str, list[Stamp]] = {}

    def add(self, stamps: list[Stamp], numbered_as: str | None = None) -> None:
        held = self._used if numbered_as is None else self._by_name.setdefault(numbered_as, [])
        held += stamps

    def close(self, key: str) -> None:
        """Note that the run with a series key has ended."""
        self._used += self._by_name.pop(key, [])

    def take(self, running: str | None) -> list[Stamp]:
        """Return the files that count. Call this only while no volume is held back."""
        for key in [key for key in self._by_name if key != running]:
            self.close(key)
        used, self._used = self._used, []
        return used

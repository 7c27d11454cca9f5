"""Counting a run's censored volumes, and how much still data is left."""

from dataclasses import dataclass
from typing import Self

from rtfmri.core.messages import Message


@dataclass(frozen=True)
class CensorRule:
    """How much motion censors a volume: an FD above `fd_mm`, and so many volumes `after` it."""

    fd_mm: float
    after: int = 0

    @classmethod
    def of_study(cls, fd_alert_mm: float, censor_fd_mm: float | None, censor_after: int) -> Self:
        """Return the rule by which a study holds its feedback, or else that of its alerts."""
        if censor_fd_mm is None:
            return cls(fd_alert_mm)
        return cls(censor_fd_mm, censor_after)

    def __str__(self) -> str:
        """Return the rule in words.

        >>> str(CensorRule(0.5)), str(CensorRule(0.9, after=2))
        ('FD above 0.5 mm', 'FD above 0.9 mm or up to 2 after it')
        """
        further = f" or up to {self.after} after it" if self.after else ""
        return f"FD above {self.fd_mm:g} mm{further}"


class Censoring:
    """Counts the volumes of one run that are censored: moved, unusable or missing.

    The pipeline, the dashboard and the report all count with it, so that their figures agree.
    Skipped volumes do not count at all. Counting a volume does not take it out of any analysis.

    Parameters
    ----------
    rule : CensorRule
    tr_s : float or None
        The repetition time, if it is known.
    skip : int
        The index of the first volume that counts.

    Attributes
    ----------
    still, moved, unusable, missing : int
        Each volume that was due is in one of these. A missing one never came, or was not analysed.

    Examples
    --------
    >>> censoring = Censoring(CensorRule(0.5), tr_s=2.0, skip=0)
    >>> [censoring.add(index, fd_mm, usable=True) for index, fd_mm in [(0, 0), (1, 0.8), (3, 0.1)]]
    [False, True, False]
    >>> censoring.censored, censoring.due, censoring.still_s
    (2, 4, 4.0)
    """

    def __init__(self, rule: CensorRule, tr_s: float | None, skip: int) -> None:
        self.rule = rule
        self.still = self.moved = self.unusable = self.missing = 0
        self._tr_s = tr_s
        self._skip = skip
        self._moved_until = -1

    def add(self, index: int, fd_mm: float, usable: bool) -> bool:
        """Count the next volume, and tell whether it is censored. Indices may leave gaps."""
        self.extend_to(index)
        if not usable:
            self.unusable += 1
            return True
        if fd_mm > self.rule.fd_mm:
            self._moved_until = index + self.rule.after
        if index <= self._moved_until:
            self.moved += 1
            return True
        self.still += 1
        return False

    def extend_to(self, length: int) -> None:
        """Count as missing those of the run's first `length` volumes that have not been added."""
        self.missing += max(length - self._skip - self.due, 0)

    def add_message(self, message: Message) -> bool:
        """Take a ``volume`` or ``run_end`` message, and tell whether it is a censored volume."""
        if message["type"] == "run_end":
            self.extend_to(message["received"] + message["missing"])
            return False
        return self.add(message["index"], message["fd"], message["usable"])

    @property
    def censored(self) -> int:
        return self.moved + self.unusable + self.missing

    @property
    def due(self) -> int:
        return self.still + self.censored

    @property
    def share(self) -> float:
        """The share of the volumes that is censored, from 0 to 1."""
        return self.censored / self.due if self.due else 0.0

    @property
    def still_s(self) -> float | None:
        """How long the volumes that are not censored took. None if the TR is not known."""
        return self.still * self._tr_s if self._tr_s else None

    @property
    def grade(self) -> str:
        """Is "bad" if most volumes are censored, "poor" if over a fifth are, and else "good"."""
        if self.share > 0.5:
            return "bad"
        return "poor" if self.share > 0.2 else "good"

    def causes(self) -> str:
        """Return how many volumes are censored for each cause. It always states the rule."""
        parts = [f"{self.moved} with {self.rule}"]
        if self.unusable:
            parts.append(f"{self.unusable} unusable")
        if self.missing:
            parts.append(f"{self.missing} missing or not analysed")
        return ", ".join(parts)

    def figures(self) -> dict[str, str]:
        """Return the figures in the words that every page shows."""
        still = f"{self.still} volumes"
        if self._tr_s:
            still = f"{self.still * self._tr_s / 60:.1f} of {self.due * self._tr_s / 60:.1f} min"
        return {
            "censored": f"{self.censored} of {self.due} ({100 * self.share:.0f} %)",
            "still": still,
            "causes": self.causes(),
            "grade": self.grade,
        }

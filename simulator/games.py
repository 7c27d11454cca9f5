"""What the virtual subject plays after its first run, and how that went."""

from collections.abc import Callable, Sequence
from typing import Protocol

from bci_apps.keyboard.app import KEY_S, Keyboard
from bci_apps.pendulum import Pendulum
from bci_apps.thermometer import Thermometer
from calibration.paradigm import make_paradigm
from rtfmri.core.errors import UserError, suggest
from rtfmri.core.timeline import Event
from simulator.first_run import FirstRun, calibration, localizer
from simulator.players import Balancer, Player, Regulator, Typist

_PATIENCE_S_PER_LETTER = 120
_BLOCK_S = 20

Mislabel = Callable[[Sequence[Event]], Sequence[Event]]


class Game(Protocol):
    """An app, the virtual subject that plays it, and the goal."""

    name: str
    player: Player

    @property
    def app(self) -> Pendulum | Keyboard | Thermometer: ...

    @property
    def won(self) -> bool: ...

    def done(self) -> bool:
        """Tell whether the game is over, won or not."""

    def outcome(self) -> str:
        """Return a sentence or two on how it went."""


class Balancing:
    """The `Game` of keeping the pendulum upright for some `seconds`."""

    name = "pendulum"

    def __init__(self, seed: int, seconds: float) -> None:
        self.app = Pendulum(seed=seed)
        self.player: Player = Balancer(seed)
        self._seconds = seconds

    @property
    def won(self) -> bool:
        return self.done() and self.app.scene.falls == 0

    def done(self) -> bool:
        return self.app.time_s > self._seconds + 2  # The first result takes a moment.

    def outcome(self) -> str:
        scene = self.app.scene
        if scene.falls == 0:
            return f"Balanced the pendulum for {scene.best_s:.0f} s without a fall."
        return f"The pendulum fell {scene.falls} time(s), and stood at best {scene.best_s:.0f} s."


class Typing:
    """The `Game` of typing a `text` within some `seconds`, with the keyboard's `aids` or not."""

    name = "keyboard"

    def __init__(
        self, seed: int, text: str, seconds: float | None = None, aids: bool = True
    ) -> None:
        self._text = " ".join(text.upper().split())
        letters = self._text.replace(" ", "")
        if not (letters.isascii() and letters.isalpha()):
            raise UserError(
                f"The keyboard has the letters A to Z and space, and cannot type {text!r}."
            )
        self.app = Keyboard(aids=aids)
        self.player: Player = Typist(seed, self._text, KEY_S, aids)
        self._seconds = seconds or _PATIENCE_S_PER_LETTER * len(self._text)

    @property
    def won(self) -> bool:
        return self.app.scene.text.rstrip() == self._text

    @property
    def characters_per_minute(self) -> float:
        """The typing speed. Only the text that is right from its start counts."""
        right = 0
        for typed, wanted in zip(self.app.scene.text, self._text, strict=False):
            if typed != wanted:
                break
            right += 1
        return 60 * right / (self.app.time_s or 1)

    def done(self) -> bool:
        return self.won or self.app.time_s > self._seconds

    def outcome(self) -> str:
        text = f"Typed {self.app.scene.text.rstrip()!r} in {self.app.time_s:.0f} s"
        if not self.won:
            return f"{text}, and did not finish {self._text!r}."
        return f"{text}, with no error left: {self.characters_per_minute:.1f} characters a minute."


class Regulating:
    """The `Game` of raising the thermometer, in blocks that fill some `seconds`.

    The subject is not told which area the feedback comes from, and finds out by trying.
    """

    name = "thermometer"
    limb = "left_hand"

    def __init__(self, seed: int, seconds: float) -> None:
        self.app = Thermometer(target=Regulator.GOAL)
        self._regulator = Regulator(seed)
        self.player: Player = self._regulator
        count = max(int(seconds // (2 * _BLOCK_S)), 1)
        self.blocks = [Event((2 * n + 1) * _BLOCK_S, _BLOCK_S, "regulate") for n in range(count)]

    @property
    def won(self) -> bool:
        attempts = self._regulator.attempts
        return bool(attempts) and attempts[-1][1] >= Regulator.GOAL

    def done(self) -> bool:
        return self.app.time_s > self.blocks[-1].onset_s + _BLOCK_S + 4

    def outcome(self) -> str:
        attempts = self._regulator.attempts
        tried = ", ".join(f"{limb.replace('_', ' ')} {level:.0%}" for limb, level in attempts)
        verdict = "Found how to raise" if self.won else "Did not find how to raise"
        return f"{verdict} the thermometer. Block by block: {tried}."


def first_run_of(game: Game, seed: int, mislabel: Mislabel = lambda events: events) -> FirstRun:
    """Return the run that prepares for a game. `mislabel` changes a calibration's labels."""
    if isinstance(game, Regulating):
        return localizer(game.limb, game.blocks)
    cues = make_paradigm(list(game.app.controls.values()), seed=seed)
    return calibration(cues, mislabel(cues))


def make_game(name: str, seed: int, text: str | None, seconds: float | None) -> Game:
    """Return the game that the arguments of ``rtfmri demo`` ask for, or raise `UserError`."""
    if name == "keyboard":
        return Typing(seed, "HELLO WORLD" if text is None else text, seconds)
    games = ("pendulum", "keyboard", "thermometer")
    if name not in games:
        raise UserError(f"There is no demo {name!r}. {suggest(name, games)}")
    if text is not None:
        raise UserError("--text is for the keyboard: rtfmri demo keyboard --text WORDS.")
    if name == "thermometer":
        return Regulating(seed, seconds or 240)
    return Balancing(seed, seconds or 420)

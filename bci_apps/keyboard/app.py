"""The keyboard's state: the cursor, the text and the question."""

from pathlib import Path
from typing import Annotated, Any

import pygame
from pydantic import Field

from bci_apps import paint
from bci_apps.base import App
from bci_apps.keyboard import layout
from bci_apps.keyboard.scene import KeyboardScene, draw_scene
from bci_apps.keyboard.steering import Steering
from bci_apps.keyboard.words import Completer, common_words, read_words
from rtfmri.core.limits import LONGEST_QUESTION
from rtfmri.core.messages import Message

Seconds = Annotated[float, Field(ge=0.5, le=60)]
KEY_S, DWELL_S = 3.5, 4.0


class Keyboard(App):
    """Four classes steer, and rest chooses. docs/apps.md explains the options."""

    def __init__(
        self,
        *,
        left: str = "left_hand",
        right: str = "right_hand",
        up: str = "left_foot",
        down: str = "right_foot",
        key_s: Seconds = KEY_S,
        dwell_s: Seconds = DWELL_S,
        export_s: Annotated[float, Field(ge=0, le=10)] = 0.5,
        language: str = "en",
        words: Path | None = None,
        aids: bool = True,
    ) -> None:
        self.controls = {"left": left, "right": right, "up": up, "down": down}
        self._timing_s = (key_s, dwell_s)
        self._export_s = export_s
        self._aids = aids
        own = read_words(words) if words else []
        self._completer = Completer([*own, *common_words(language)] if aids else [])
        self._question = ""
        self._history = [""]
        """The text after each key, so that delete takes a whole wrong word back."""
        self._offer_words()
        self._reset_cursor()

    def start(self) -> None:
        """The text stays: it may have taken many minutes, and the scan may only have broken off."""
        self._reset_cursor()
        if self._question:
            self.report("question", text=self._question)

    def _reset_cursor(self) -> None:
        self._steering = Steering(*self._timing_s, top_row=0 if self._aids else 1)
        self._levels = paint.Levels()

    @property
    def scene(self) -> KeyboardScene:
        steering = self._steering
        text = self._history[-1]
        return KeyboardScene(
            self._question, text, self._keys, steering.cursor, steering.ring, steering.dwell
        )

    def on_message(self, message: Message) -> None:
        if message["type"] != "app_event" or (message["app"], message["name"]) != (
            "operator",
            "question",
        ):
            return
        text = message["data"].get("text") if isinstance(message["data"], dict) else None
        if isinstance(text, str):
            self._question = text[:LONGEST_QUESTION]
            self.report("question", text=self._question)
            if not text:
                self._history = [""]
                self._offer_words()

    def update(self, dt_s: float) -> None:
        result = self.result
        self._levels.follow(result.probabilities if result else {}, dt_s)
        if result is None:
            return
        if self._aids:
            shares = {way: result.probabilities[name] for way, name in self.controls.items()}
            # The TR: half from a volume's middle to its end, and half as its result is held.
            delay_s = result.lag_s + result.tr_s + self._export_s
        else:
            shares = {way: float(name == result.label) for way, name in self.controls.items()}
            delay_s = 0.0
        if self._steering.step(shares, dt_s, delay_s, result.tr_s):
            self._press(layout.key_at(self._steering.cursor, self._keys))

    def shown(self) -> Any:
        scene = self.scene
        words = [key.text for key in scene.keys if key.kind == "word"]
        return {
            "text": scene.text,
            "words": words,
            "cursor": scene.cursor,
            "ring": scene.ring,
            "dwell": scene.dwell,
        }

    def draw(self, screen: pygame.Surface) -> None:
        draw_scene(paint.Stage(screen), self.scene, self.controls, self._levels)

    def _press(self, key: layout.Key | None) -> None:
        if key is None:
            return
        if key.kind != "delete":
            self._history.append(layout.typed(self._history[-1], key))
        elif len(self._history) > 1:
            self._history.pop()
        self._offer_words()
        self.report("typed", kind=key.kind, key=key.text, text=self._history[-1])

    def _offer_words(self) -> None:
        start = layout.last_word(self._history[-1])
        self._keys = layout.keys(self._completer.offer(start, layout.WORDS))

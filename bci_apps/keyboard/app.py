"""The keyboard app, which holds the cursor, the text and the operator's question."""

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
    """A keyboard on which four classes steer a cursor, and rest chooses the key under it.

    Parameters
    ----------
    left, right, up, down
        The classes that move the cursor that way.
    key_s
        Seconds to cross a key.
    dwell_s
        Seconds of rest that choose a key.
    export_s
        Seconds from the end of a volume to its result, which are part of the delay allowed for.
    language
        Which of pyspellchecker's dictionaries to offer words from.
    words
        A text file with a word or phrase on each line, to offer first.
    aids
        False gives the keyboard of the thesis: labels only, no allowance for the delay, no words.
    """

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
        self._key_s = key_s
        self._dwell_s = dwell_s
        self._export_s = export_s
        self._aids = aids
        own_words = read_words(words) if words else []
        self._completer = Completer([*own_words, *common_words(language)] if aids else [])
        self._question = ""
        self._history = [""]
        """The text after each key, so that delete takes a whole wrong word back."""
        self._offer_words()
        self._reset_cursor()

    def start(self) -> None:
        """Put the cursor back, but keep the text.

        It may have taken many minutes, and the scan may only have broken off.
        """
        self._reset_cursor()
        if self._question:
            self.report("question", text=self._question)

    def _reset_cursor(self) -> None:
        self._steering = Steering(self._key_s, self._dwell_s, top_row=0 if self._aids else 1)
        self._levels = paint.Levels()

    @property
    def scene(self) -> KeyboardScene:
        steering = self._steering
        text = self._history[-1]
        return KeyboardScene(
            self._question, text, self._keys, steering.cursor, steering.ring, steering.dwell
        )

    def on_message(self, message: Message) -> None:
        if message["type"] != "app_event":
            return
        if message["app"] != "operator" or message["name"] != "question":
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
            self._steering.interrupt()
            return
        if self._aids:
            probabilities = {
                direction: result.probabilities[name] for direction, name in self.controls.items()
            }
            # The TR: half from a volume's middle to its end, and half as its result is held.
            delay_s = result.lag_s + result.tr_s + self._export_s
        else:
            probabilities = {
                direction: 1.0 if name == result.label else 0.0
                for direction, name in self.controls.items()
            }
            delay_s = 0.0
        if self._steering.step(probabilities, dt_s, delay_s, result.tr_s):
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
        draw_scene(paint.Canvas(screen), self.scene, self.controls, self._levels)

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

"""What the keyboard shows, and how it is drawn."""

from collections.abc import Mapping
from dataclasses import dataclass

from bci_apps import paint
from bci_apps.keyboard.layout import Cell, Key, key_at
from bci_apps.keyboard.steering import Position
from rtfmri.core.timeline import REST

_LEFT, _TOP = 56, 218
_CELL_WIDTH, _CELL_HEIGHT, _GAP = 126, 96, 8
_LINE_LETTERS = 34


@dataclass(frozen=True)
class KeyboardScene:
    """What is on the screen. `cursor`, `ring` and `dwell` are those of `Steering`."""

    question: str
    text: str
    keys: tuple[Key, ...]
    cursor: Cell
    ring: Position
    dwell: float


def draw_scene(
    canvas: paint.Canvas, scene: KeyboardScene, controls: Mapping[str, str], levels: paint.Levels
) -> None:
    """Draw the question, the text, the keys with both markers, and a meter for each class."""
    canvas.text(scene.question, (60, 88), 32, paint.GREEN, anchor="midleft", widest=1160)
    canvas.box((60, 122, 1160, 80), paint.PANEL)
    text = scene.text if len(scene.text) <= _LINE_LETTERS else f"…{scene.text[-_LINE_LETTERS:]}"
    width = canvas.text(text, (84, 162), 48, bold=True, anchor="midleft", widest=1100)
    canvas.box((88 + width, 138, 4, 48), paint.BLUE, 2)

    current = key_at(scene.cursor, scene.keys)
    for key in scene.keys:
        _draw_key(canvas, key, scene.dwell if key is current else None)
    if current is None:
        column, row = scene.cursor
        canvas.box(_box(range(column, column + 1), row), paint.BLUE, outline=3)
    ring = (
        _LEFT + _CELL_WIDTH * (scene.ring[0] + 0.5),
        _TOP + _CELL_HEIGHT * (scene.ring[1] + 0.5),
    )
    if current is None or current.kind == "letter" or scene.ring != scene.cursor:
        canvas.disc(ring, 40, paint.YELLOW, outline=4)

    for row, (direction, name) in enumerate(controls.items()):
        title = f"{paint.ARROW_SIGNS[direction]}  {paint.spoken(name)}"
        canvas.meter(
            (976, 256 + 66 * row, 244, 14),
            title,
            levels.get(name, 0),
            paint.ARROW_COLOURS[direction],
        )
    canvas.meter((976, 520, 244, 14), "●  Rest", levels.get(REST, 0), paint.INK)
    hints = ("Stop when the ring", "is on your key,", "then rest to choose it.")
    for row, hint in enumerate(hints):
        canvas.text(hint, (976, 606 + 28 * row), 20, paint.DIM, anchor="topleft")


def _box(columns: range, row: int) -> paint.Box:
    x, y = _LEFT + _CELL_WIDTH * columns[0], _TOP + _CELL_HEIGHT * row
    return x + _GAP / 2, y + _GAP / 2, _CELL_WIDTH * len(columns) - _GAP, _CELL_HEIGHT - _GAP


def _draw_key(canvas: paint.Canvas, key: Key, dwell: float | None) -> None:
    """Draw a key, filled as far as `dwell`, which is None unless the cursor is on it."""
    box = _box(key.columns, key.row)
    x, y, width, height = box
    is_word = key.kind == "word"
    colour = paint.mix(paint.PANEL, paint.GREEN, 0.14) if is_word else paint.PANEL
    canvas.box(box, colour if dwell is None else paint.mix(paint.PANEL, paint.BLUE, 0.35))
    if dwell is not None:
        if (filled := dwell * height) > 4:
            canvas.box(
                (x, y + height - filled, width, filled), paint.mix(paint.PANEL, paint.BLUE, 0.75)
            )
        canvas.box(box, paint.BLUE, outline=3)
    if key.text.strip():
        label = key.text
        size = 32 if is_word else 40
    else:  # Space and delete.
        label = key.kind
        size = 22
    canvas.text(label, (x + width / 2, y + height / 2), size, bold=True, widest=width - 20)

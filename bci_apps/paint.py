"""The look that the built-in apps share: colours, and a canvas of 1280 by 720 units to draw on."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

import pygame

Colour = tuple[int, int, int]
Point = tuple[float, float]
Box = tuple[float, float, float, float]
"""Left, top, width and height."""

WIDTH, HEIGHT = 1280, 720
# Dark, so as not to dazzle in the bore. The hues stay distinct to colour-blind eyes.
BACKGROUND = (13, 18, 30)
PANEL = (28, 37, 57)
LINE = (58, 71, 100)
INK = (236, 240, 247)
DIM = (140, 153, 179)
BLUE = (86, 180, 233)
ORANGE = (240, 160, 40)
GREEN = (40, 200, 150)
PINK = (220, 130, 180)
YELLOW = (240, 228, 66)
ARROW_COLOURS = {"left": BLUE, "right": ORANGE, "up": GREEN, "down": PINK}
ARROW_SIGNS = {"left": "←", "right": "→", "up": "↑", "down": "↓"}
_SMALLEST_TEXT = 14


def mix(below: Colour, above: Colour, share: float) -> Colour:
    """Blend two colours, from `below` at a `share` of 0 to `above` at 1."""
    share = min(max(share, 0), 1)
    red, green, blue = (round(a + share * (b - a)) for a, b in zip(below, above, strict=True))
    return red, green, blue


def spoken(label: str) -> str:
    """Write a class's name for the person in the scanner.

    >>> spoken("left_hand")
    'Left hand'
    """
    return label[:1].upper() + label[1:].replace("_", " ")


def bundled_font(bold: bool) -> Path:
    """Return where Matplotlib is known to keep DejaVu Sans. It does not promise to."""
    spec = find_spec("matplotlib")
    assert spec is not None
    assert spec.origin is not None
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    return Path(spec.origin).parent / "mpl-data" / "fonts" / "ttf" / name


def font_file(bold: bool) -> Path:
    """Return Matplotlib's DejaVu Sans, which covers far more scripts than pygame's own font."""
    # Importing Matplotlib would add half a second to an app's start, so its file is tried first.
    path = bundled_font(bold)
    if path.exists():
        return path
    from matplotlib.font_manager import FontProperties, findfont

    wanted = FontProperties(family="DejaVu Sans", weight="bold" if bold else "normal")
    return Path(findfont(wanted))


@cache
def _font(pixels: int, bold: bool) -> pygame.font.Font:
    """Load DejaVu, which comes with Matplotlib and covers far more scripts than pygame's font."""
    pygame.font.init()
    if find_spec("matplotlib") is None:  # A stimulus computer may have only what the apps import.
        return pygame.font.Font(None, pixels)
    return pygame.font.Font(font_file(bold), pixels)


@lru_cache(maxsize=512)
def _render_text(
    text: str, pixels: int, colour: Colour, bold: bool, widest: int, smallest: int
) -> pygame.Surface:
    """Render text. What is too wide is shrunk, and wrapped when that is not enough."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    width = _font(pixels, bold).size(text)[0]
    if width > widest:
        pixels = max(int(0.97 * pixels * widest / width), min(smallest, pixels))
    font = _font(pixels, bold)
    width = font.size(text)[0]
    if width == 0:
        return pygame.Surface((0, font.get_height()))
    return font.render(text, True, colour, wraplength=widest if width > widest else 0)


class Canvas:
    """Draws smooth shapes and text on a surface of any size.

    Places and sizes are in units of a `WIDTH` by `HEIGHT` picture, with y downwards, which is
    scaled to fit the surface and centred on it. An `outline` of 0 fills a shape.
    """

    def __init__(self, screen: pygame.Surface) -> None:
        self._screen = screen
        self._scale = min(screen.width / WIDTH, screen.height / HEIGHT)
        margins = pygame.Vector2(screen.size) - self._scale * pygame.Vector2(WIDTH, HEIGHT)
        self._corner = margins / 2

    def text(
        self,
        text: str,
        at: Point,
        size: float,
        colour: Colour = INK,
        *,
        anchor: str = "center",
        bold: bool = False,
        widest: float = WIDTH - 80,
    ) -> float:
        """Draw a line of text, and return its width. `anchor` names a point of a `pygame.Rect`."""
        smallest = self._pixels(_SMALLEST_TEXT)
        image = _render_text(text, self._pixels(size), colour, bold, self._pixels(widest), smallest)
        self._screen.blit(image, image.get_rect(**{anchor: self._point(at)}))
        return image.width / self._scale

    def box(self, box: Box, colour: Colour, radius: float = 12, outline: float = 0) -> None:
        area = pygame.Rect(self._point(box[:2]), (self._scale * box[2], self._scale * box[3]))
        width = self._pixels(outline) if outline else 0
        pygame.draw.rect(self._screen, colour, area, width, round(self._scale * radius))

    def disc(self, centre: Point, radius: float, colour: Colour, outline: float = 0) -> None:
        width = self._pixels(outline) if outline else 0
        pygame.draw.aacircle(self._screen, colour, self._point(centre), self._scale * radius, width)

    def polygon(self, points: Sequence[Point], colour: Colour) -> None:
        corners = [self._point(point) for point in points]
        pygame.draw.polygon(self._screen, colour, corners)
        pygame.draw.aalines(self._screen, colour, True, corners)

    def line(self, start: Point, end: Point, width: float, colour: Colour) -> None:
        along = pygame.Vector2(end) - start
        if along:
            x, y = along.normalize().rotate(90) * width / 2
            corners = ((start, 1), (end, 1), (end, -1), (start, -1))
            self.polygon([(at[0] + side * x, at[1] + side * y) for at, side in corners], colour)

    def curve(self, points: Sequence[Point], colour: Colour) -> None:
        if len(points) > 1:
            for shift in (0, 1):
                shifted = [self._point(point) + pygame.Vector2(0, shift) for point in points]
                pygame.draw.aalines(self._screen, colour, False, shifted)

    def arc(self, centre: Point, radius: float, width: float, turns: Point, colour: Colour) -> None:
        """Draw part of a ring, between two fractions of a turn, clockwise from the top."""
        steps = math.ceil(96 * abs(turns[1] - turns[0]))
        if steps:
            angles = [
                math.tau * (turns[0] + (turns[1] - turns[0]) * n / steps) for n in range(steps + 1)
            ]
            outer = [around(centre, radius + width / 2, angle) for angle in angles]
            inner = [around(centre, radius - width / 2, angle) for angle in reversed(angles)]
            self.polygon(outer + inner, colour)

    def meter(self, box: Box, title: str, share: float, colour: Colour) -> None:
        """Draw a bar that is filled to `share`, from 0 to 1, with its title above it."""
        x, y, width, height = box
        ink = INK if share > 0.5 else DIM
        self.text(title, (x, y - 5), 19, ink, anchor="bottomleft", widest=width)
        self.box(box, PANEL, height / 2)
        self.box(
            (x, y, height + share * (width - height), height),
            mix(LINE, colour, 0.2 + 2 * share),
            height / 2,
        )

    def _pixels(self, units: float) -> int:
        return max(round(self._scale * units), 1)

    def _point(self, point: Point) -> pygame.Vector2:
        return self._corner + self._scale * pygame.Vector2(point)


def around(centre: Point, radius: float, angle: float) -> Point:
    """Return the point at `angle` radians, clockwise from the top."""
    return centre[0] + radius * math.sin(angle), centre[1] - radius * math.cos(angle)


class Levels(dict[str, float]):
    """Probabilities that glide from one result to the next, for drawing."""

    def follow(self, probabilities: Mapping[str, float], dt_s: float) -> None:
        for name in {*self, *probabilities}:
            level = self.get(name, 0.0)
            self[name] = level + (probabilities.get(name, 0.0) - level) * min(4 * dt_s, 1)

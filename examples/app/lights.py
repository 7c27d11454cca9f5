"""Two lights that glow with each hand. Each sure change of class is recorded."""

import pygame

from bci_apps import App


class Lights(App):
    def __init__(self, sure: float = 0.8) -> None:  # rtfmri app lights --set sure=0.9
        self.controls = {"left": "left_hand", "right": "right_hand"}
        self.sure = sure
        self.start()

    def start(self) -> None:
        self.lit = "rest"
        self.changes = 0

    def update(self, dt_s: float) -> None:
        result = self.result  # None while there is no fresh one, or the head moves.
        if result and result.label != self.lit and result.probabilities[result.label] > self.sure:
            self.lit = result.label
            self.changes += 1
            self.report("lit", label=self.lit, changes=self.changes)

    def draw(self, screen: pygame.Surface) -> None:
        for place, name in enumerate(self.controls.values(), 1):
            level = self.result.probabilities[name] if self.result else 0.0
            colour = pygame.Color("gray20").lerp("gold", level)
            centre = (place * screen.width / 3, screen.height / 2)
            pygame.draw.aacircle(screen, colour, centre, screen.height / 6)

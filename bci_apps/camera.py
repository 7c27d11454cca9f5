"""Small pictures of an app's screen, for the operator's dashboard."""

import io

import pygame

SIZE = (480, 270)
_LARGEST_BYTES = 45_000
"""In base 64, this just fits a request."""


class Camera:
    """The drawing loop shoots when asked to, and the link's thread does the slow part."""

    def __init__(self) -> None:
        self.is_ready = False
        """Whether somebody is looking, and the next frame should be shot."""
        self._shot: pygame.Surface | None = None

    def shoot(self, screen: pygame.Surface) -> None:
        size = screen.get_rect().fit(pygame.Rect((0, 0), SIZE)).size
        self.is_ready, self._shot = False, pygame.transform.scale(screen, size)

    def develop(self) -> bytes | None:
        """Return the last shot as a JPEG file, once."""
        shot, self._shot = self._shot, None
        while shot is not None and min(shot.size) > 0:
            pygame.image.save(shot, content := io.BytesIO(), "shot.jpg")
            if content.tell() <= _LARGEST_BYTES:
                return content.getvalue()
            shot = pygame.transform.scale_by(shot, 0.7)
        return None

"""Apps: what the person in the scanner sees, drawn with pygame in a process of its own.

`App`, `Result` and `Feedback` are public, and are all that a lab's own app needs.

To add an app, extend `App` and name the class in the entry-point group ``rtfmri.apps``::

    [project.entry-points."rtfmri.apps"]
    pendulum = "bci_apps.pendulum:Pendulum"

After installing again, ``rtfmri app pendulum`` runs it. A built-in app is a module here, beside
`cues`, `pendulum`, `thermometer` and `keyboard`, with its line in rtfmri's pyproject.toml. A lab's
app is a package of its own, like examples/app.

The other modules serve every app. Messages come from a `feed`, which is either the `link` to a
server or the arrow keys of `practice`. The `runner` passes on those that the app may act on, and
`window` has it draw each frame, for which the built-in apps use `paint`. `commands` puts these
together, with the app that `registry` finds by name.
"""

import os

from bci_apps.base import App, Feedback, Result

__all__ = ["App", "Feedback", "Result"]

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

"""The manual's code blocks, and the comments that say how to check them.

Before a block:
    not run: REASON      It is left out.
    in: FOLDER           Its commands are run there.
    file: NAME           The reader saves it.
After a block:
    meanwhile            The reader does not wait for its last command.
    prints: TEXT         Some command prints this.
    page: ADDRESS        The dashboard serves it.
    file holds: FILE TEXT
    kill, stop           The reader kills the server, or stops everything.
"""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_STEP = re.compile(r"^```(\w*)\n(.*?)^```$|^<!-- ([a-z ]+)(?:: ([^\n]*))? -->$", re.M | re.S)


class Step(NamedTuple):
    kind: str
    """A block's language, or a comment's first words."""
    text: str


def steps_of(page):
    found = [Step(a or c, b or d) for a, b, c, d in _STEP.findall(page.read_text("utf-8"))]
    before = [None, *(step.kind for step in found)]
    return [
        step
        for step, kind in zip(found, before, strict=False)
        if "not run" not in (kind, step.kind)
    ]


def blocks_of(page, language):
    return [step.text for step in steps_of(page) if step.kind == language]

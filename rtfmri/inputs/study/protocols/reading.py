"""Finding a run's events files, telling their format by their content, and checking them."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rtfmri.core.errors import UserError, cause
from rtfmri.core.limits import (
    LONGEST_CONDITION_NAME,
    MAX_CONDITIONS,
    MAX_EVENTS,
    MAX_EVENTS_FILE_BYTES,
    MAX_EVENTS_FILE_LINES,
)
from rtfmri.core.results import Alert
from rtfmri.core.text_files import decode_text, read_bytes
from rtfmri.core.timeline import conditions_of
from rtfmri.inputs.study.condition_names import check_spelling, clean_name
from rtfmri.inputs.study.protocols.brainvoyager import is_prt, read_prt
from rtfmri.inputs.study.protocols.fsl import NOT_AFNI, is_three_column, read_three_column
from rtfmri.inputs.study.protocols.opennft import read_opennft
from rtfmri.inputs.study.protocols.protocol import RunProtocol, doubt
from rtfmri.inputs.study.protocols.table import NO_HEADER, TableOptions, read_table, text_rows

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_protocol(
    paths: Sequence[Path],
    options: TableOptions | None = None,
    *,
    skip: int = 0,
    after_skip: bool | None = None,
    label: str | None = None,
) -> RunProtocol:
    """Read a run's events, from a file of any format or from FSL's file for each condition.

    Parameters
    ----------
    paths : sequence of Path
        Files, folders of ``.txt`` files, or patterns with a ``*`` in their last part.
    options : TableOptions, optional
    skip : int
        How many of the run's volumes are skipped.
    after_skip : bool, optional
        Whether times count from the end of those. By default, as the format has it.
    label : str, optional
        What errors call the file, if its path must not appear in them.

    Raises
    ------
    UserError
        If the files cannot be read, or are past a limit.
    """
    options = options or TableOptions()
    files = [file for path in paths for file in _named_files(path, label)]
    what = label or f"the events file {paths[0]}"
    parts: list[tuple[RunProtocol, bool]] = []
    for path, name in files:
        parts.append(_read_file(path, name, options, len(files) == 1, label))
        with _naming(what):
            if sum(len(part.events) for part, _ in parts) > MAX_EVENTS:
                raise ValueError(f"it has more than {MAX_EVENTS:,} events")
    protocol, is_fsl = parts[-1]
    with _naming(what):
        if all(is_fsl for _, is_fsl in parts):
            protocol = _joined([part for part, _ in parts], [name for _, name in files])
        elif len(files) > len(paths) or any(is_fsl for _, is_fsl in parts):
            raise ValueError("only FSL's three-column files can be read together")
        elif len(files) > 1:
            text = f"Of {len(files)} files, only the last is used. Only FSL's are read together."
            protocol = replace(protocol, alerts=(*protocol.alerts, doubt(text)))
        protocol = _checked(_without_baseline(protocol, options))
    if after_skip is not None:
        protocol = replace(protocol, after_skip=after_skip)
    elif protocol.after_skip and skip:
        protocol = replace(protocol, alerts=(*protocol.alerts, _about_skip(skip, is_fsl)))
    return protocol.skipping(skip)


def events_files(path: Path) -> list[Path]:
    """Return the files that a path stands for: itself, a folder's, or those that match it."""
    if path.is_dir():
        path = path / "*.txt"
    elif "*" not in path.name or path.exists():
        return [path]
    before, after = path.name.partition("*")[0], path.name.rpartition("*")[2]
    pattern = path.name.replace("[", "[[]").replace("**", "*")
    return sorted(
        file
        for file in path.parent.glob(pattern)
        if not file.name.startswith(".") and len(file.name) > len(before) + len(after)
    )


def _named_files(path: Path, label: str | None) -> list[tuple[Path, str]]:
    """Return each file with the name of its condition, should it prove to be one of FSL's."""
    with _naming(label or f"the events in {path}"):
        try:
            files = events_files(path)
        except OSError as error:
            raise ValueError(cause(error)) from error
        if not files:
            raise ValueError("there is no .txt file" if path.is_dir() else "no file matches")
        if len(files) > MAX_CONDITIONS:
            raise ValueError(f"there are files for more than {MAX_CONDITIONS} conditions")
    if files == [path] or path.is_dir():
        return [(file, clean_name(file.stem)) for file in files]
    before, after = path.name.partition("*")[0], path.name.rpartition("*")[2]
    names = [(file.name if after else file.stem)[len(before) :] for file in files]
    return [
        (file, clean_name(name[: len(name) - len(after)]) or file.stem)
        for file, name in zip(files, names, strict=True)
    ]


def _read_file(
    path: Path, name: str, options: TableOptions, alone: bool, label: str | None
) -> tuple[RunProtocol, bool]:
    """Return a file's events, and whether it is one of FSL's."""
    what = label or f"the events file {path}"
    content = read_bytes(path, what, MAX_EVENTS_FILE_BYTES)
    with _naming(what):
        if content.startswith(_OLD_EXCEL):
            raise ValueError("it is an old or locked workbook. Save it as .xlsx, with no password")
        if content.startswith(_ZIP):
            from rtfmri.inputs.study.protocols.workbook import read_workbook

            return read_workbook(content, options), False
        text = decode_text(content, what)
        if text.count("\n") > MAX_EVENTS_FILE_LINES:
            raise ValueError(f"it has more than {MAX_EVENTS_FILE_LINES:,} lines")
        if (rows := text_rows(text)) is not None:
            return read_table(rows, options), False
        if text.lstrip().startswith("{"):
            return read_opennft(text), False
        if is_prt(text):
            return read_prt(text), False
        if is_three_column(text) or not (alone or text.strip()):
            return read_three_column(text, name, alone), True
        raise ValueError(
            f"{NO_HEADER}, and it is no protocol of BrainVoyager, OpenNFT or FSL. {NOT_AFNI}"
        )


@contextmanager
def _naming(what: str) -> Iterator[None]:
    """Turn a reader's error into one that names the file."""
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise UserError(f"Cannot use {what}: {error}.") from error


def _joined(parts: Sequence[RunProtocol], names: list[str]) -> RunProtocol:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two files give the condition {repeated[0]!r}")
    return RunProtocol(
        tuple(event for part in parts for event in part.events),
        after_skip=True,
        baseline=next((name for name in names if name.casefold() in ("rest", "baseline")), None),
        alerts=tuple({alert.text: alert for part in parts for alert in part.alerts}.values()),
    )


def _without_baseline(protocol: RunProtocol, options: TableOptions) -> RunProtocol:
    """Leave out the baseline's events, since the baseline is the time with no event.

    With a regressor of its own, no condition could be tested against it.
    """
    name = protocol.baseline
    tasks = tuple(event for event in protocol.events if event.condition != name)
    if name is None or options.is_named(name) or len(tasks) in (0, len(protocol.events)):
        return protocol
    note = Alert("info", "events_read", f"{name!r} is the baseline, and is called 'rest'.")
    return replace(protocol, events=tasks, alerts=(*protocol.alerts, note))


def _checked(protocol: RunProtocol) -> RunProtocol:
    conditions = conditions_of(protocol.events)
    if not conditions:
        raise ValueError("it lists no events")
    if len(conditions) > MAX_CONDITIONS:
        raise ValueError(
            f"it has {len(conditions):,} conditions, and the limit is {MAX_CONDITIONS}. "
            "If each trial has a name of its own, choose another column in glm.events_column"
        )
    if max(map(len, conditions)) > LONGEST_CONDITION_NAME:
        raise ValueError(f"a condition's name is longer than {LONGEST_CONDITION_NAME} characters")
    if not all(name.isprintable() or _is_unicode(name) for name in conditions):
        raise ValueError("a condition's name is not Unicode text")
    check_spelling(conditions)
    events = sorted(protocol.events, key=lambda event: (event.onset_s, event.condition))
    return replace(protocol, events=tuple(events))


def _is_unicode(name: str) -> bool:
    """Tell whether a name can be written. JSON and file names can hold half a character."""
    return not any("\ud800" <= character <= "\udfff" for character in name)


def _about_skip(skip: int, is_fsl: bool) -> Alert:
    text = f"Its times count from the end of the {skip} skipped volumes"
    if is_fsl:  # They are as often made from BIDS events, which count from the first volume.
        return doubt(
            f"{text}, as in FEAT. Set glm.events_after_skip to true if that is right, "
            "or to false if they count from the first stored volume."
        )
    text += ", as in its own program. If they should not, set glm.events_after_skip = false."
    return Alert("info", "events_read", text)

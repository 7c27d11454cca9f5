"""What goes wrong with real exports, for a lab to rehearse. docs/commands.md lists the faults."""

import random
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, tee

from pydicom import uid

from rtfmri.core.errors import UserError, suggest
from rtfmri.core.image import Series, Volume, as_image
from simulator.export import Delivery, Manner, encoded
from simulator.formats import WRITERS
from simulator.formats.base import PLAIN, Variant
from simulator.formats.dicom import file_content, new_header
from simulator.formats.mosaic import siemens_name

_MANNERS: tuple[Manner, ...] = ("pieces", "prefilled", "renamed")
_EXPORT_FAULTS = (*_MANNERS, "stalled", "burst", "shuffled", "repeated", "rewritten", "lost")
_SCAN_FAULTS = ("clutter", "twins", "aborted", "blank", "spiked")
FAULTS = (*_EXPORT_FAULTS, *_SCAN_FAULTS)

_CYCLE = 40
_STRIKES = {"shuffled": 2, "repeated": 4, "rewritten": 5, "lost": 7, "blank": 9, "spiked": 11}
"""The volume of every cycle that each fault strikes."""
_BURST = range(13, 18)
_ABORTED_AFTER = 10
_PAUSE_TRS = 0.3
_STALL_S = 4.0
# The series that a scanner may export beside a run, volume by volume.
_TWINS = (
    Variant("MoCoSeries", corrected=True),
    Variant(phase=True),
    Variant(echo=2),
)
_CLUTTER = (
    ("ge", Variant("localizer", epi=False)),
    ("enhanced", Variant("t1_mprage", epi=False)),
    ("mosaic", Variant("gre_field_map", epi=False)),
    ("mosaic", Variant("simulated_bold_SBRef")),
)


def parse_faults(names: Iterable[str]) -> frozenset[str]:
    """Read ``--fault`` options, each a name, several joined by commas, or "all"."""
    faults = {word.strip().lower() for name in names for word in name.split(",")}
    unknown = min(faults - {"all", *FAULTS}, default=None)
    if unknown is not None:
        raise UserError(f"There is no fault {unknown!r}. {suggest(unknown, ('all', *FAULTS))}")
    return frozenset(FAULTS if "all" in faults else faults)


def need_encoding(faults: Collection[str]) -> bool:
    """Tell whether faults go beyond what can be done to a copy of a scanner's files."""
    return any(fault in _SCAN_FAULTS for fault in faults)


def scanned(
    series: Series,
    volumes: Iterable[Volume],
    file_format: str,
    number: int,
    faults: Collection[str],
) -> Iterator[Delivery]:
    """Yield a run's deliveries with its faults, and any other series that they bring."""
    stream = (_spoiled(volume, faults) for volume in volumes)
    head = list(islice(stream, _ABORTED_AFTER + 1 if "aborted" in faults else 1))
    if not head:
        return
    if "clutter" in faults:
        yield from _clutter(series, head[0], number)
        number += len(_CLUTTER) + 1
    if "aborted" in faults:
        writer = WRITERS[file_format](series, number, PLAIN)
        for volume in head:
            slices = series.grid.shape[2] // 2 if volume is head[-1] else None
            yield Delivery(writer.files(volume, slices), series.tr_s or 0, is_volume=False)
        number += 1
    twins = []
    if "twins" in faults:
        for offset, variant in enumerate(_TWINS, 1):
            if not (variant.corrected and file_format == "parrec"):  # Dumps cannot say so.
                twins.append(WRITERS[file_format](series, number + offset, variant))

    def with_twins() -> Iterator[Delivery]:
        ours, theirs = tee(chain(head, stream))
        for delivery, volume in zip(
            encoded(series, ours, file_format, number), theirs, strict=True
        ):
            yield delivery
            copy = replace(volume, data=as_image(volume.data // 2))
            yield from (Delivery(twin.files(copy), 0, is_volume=False) for twin in twins)

    yield from exported(with_twins(), faults, series.tr_s or 0)


def exported(
    deliveries: Iterable[Delivery], faults: Collection[str], tr_s: float
) -> Iterator[Delivery]:
    """Apply the faults that befall files on their way."""
    manners = [manner for manner in _MANNERS if manner in faults]
    shuffle = random.Random(0).shuffle
    number = -1
    owed_s = 0.0  # The time of volumes that were lost or held back.
    follows: list[Delivery] = []  # What goes out with the next volume.
    for delivery in deliveries:
        if not delivery.is_volume:
            yield delivery
            continue
        number += 1
        struck = _striking(faults, number)
        if manners:
            delivery = replace(
                delivery, manner=manners[number % len(manners)], pause_s=_PAUSE_TRS * tr_s
            )
        if "stalled" in faults and number == 0:
            delivery = replace(delivery, manner="pieces", pause_s=_STALL_S)
        if "shuffled" in faults:
            names = list(delivery.files)
            shuffle(names)
            names.sort(key=lambda name: not name.endswith(".json"))
            delivery = replace(delivery, files={name: delivery.files[name] for name in names})
        owed_s += delivery.after_s
        delivery = replace(delivery, after_s=0)
        if "lost" in struck:
            continue
        if "shuffled" in struck or ("burst" in faults and number % _CYCLE in _BURST):
            follows.append(replace(delivery, manner="whole"))
            continue
        # A burst comes in order, whereas one late volume is overtaken.
        ready = [*follows, delivery] if len(follows) > 1 else [delivery, *follows]
        follows = []
        if "rewritten" in struck:
            name = max(delivery.files, key=lambda name: len(delivery.files[name]))
            follows = [Delivery({name: delivery.files[name]}, 0, is_volume=False, manner="over")]
            wrong = replace(delivery, files=delivery.files | {name: _altered(delivery.files[name])})
            ready[ready.index(delivery)] = wrong
        if "repeated" in struck:
            ready.append(Delivery(_copies(delivery), 0, is_volume=False, manner="over"))
        yield replace(ready[0], after_s=owed_s)
        yield from ready[1:]
        owed_s = 0.0
    yield from follows


def _striking(faults: Collection[str], index: int) -> set[str]:
    """Return the faults that strike a volume."""
    return {fault for fault in faults if _STRIKES.get(fault) == index % _CYCLE}


def _spoiled(volume: Volume, faults: Collection[str]) -> Volume:
    struck = _striking(faults, volume.index)
    if not struck & {"blank", "spiked"}:
        return volume
    data = volume.data.copy(order="F")
    if "blank" in struck:
        data[:] = 0
    else:  # A spark during one slice's readout lays stripes across it.
        data[::4, :, data.shape[2] // 2] += data.max()
    return replace(volume, data=data)


def _altered(content: bytes) -> bytes:
    """Flip one bit, far enough into the file to be in its pixels."""
    at = len(content) * 3 // 4 // 4 * 4
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def _copies(delivery: Delivery) -> dict[str, bytes]:
    """DICOM files come again under other names; the others, whose names matter, under their own."""
    return {
        f"{name}.copy" if content[128:132] == b"DICM" else name: content
        for name, content in delivery.files.items()
    }


def _clutter(series: Series, volume: Volume, number: int) -> Iterator[Delivery]:
    """Yield the other series of a session, a report without pixels, and a stray file."""
    for offset, (file_format, variant) in enumerate(_CLUTTER):
        files = WRITERS[file_format](series, number + offset, variant).files(volume)
        yield Delivery(files, 0, is_volume=False)
    number += len(_CLUTTER)
    report = file_content(new_header(number, "PhoenixZIPReport", uid.EnhancedSRStorage))
    files = {siemens_name(number, 0): report, f"s{number:04d}/Thumbs.db": bytes(range(256))}
    yield Delivery(files, 0, is_volume=False)

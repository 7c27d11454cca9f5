"""The process that aligns beside a server, with what time the server leaves over."""

import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from rtfmri.core.errors import describe
from rtfmri.core.image import SpatialImage
from rtfmri.core.messages import Message
from rtfmri.core.rois import Region, Sphere, Tissue
from rtfmri.core.worker import Packet, Parent
from rtfmri.inputs.study.images import read_t1
from rtfmri.outputs.alignment.files import KIND
from rtfmri.outputs.recording.layout import claim_folder

if TYPE_CHECKING:
    from rtfmri.processing.registration.head import Head

_NICENESS = 10


def pack_regions(regions: Mapping[str, Region | Tissue]) -> tuple[Message, list[bytes]]:
    described: Message = {}
    blobs: list[bytes] = []
    for name, region in regions.items():
        if isinstance(region, SpatialImage):
            described[name] = region.geometry() | {"blob": len(blobs)}
            blobs.append(region.data.tobytes("F"))
        else:
            described[name] = vars(region) if isinstance(region, Sphere) else region
    return {"regions": described}, blobs


def unpack_regions(packet: Packet) -> dict[str, Region | Tissue]:
    regions = dict(packet.fields["regions"])
    for name, fields in regions.items():
        if isinstance(fields, dict) and "blob" in fields:
            regions[name] = SpatialImage.from_bytes(fields, packet.blobs[fields["blob"]])
        elif isinstance(fields, dict):
            regions[name] = Sphere(tuple(fields["centre_mm"]), fields["radius_mm"])
    return regions


@cache
def _head(t1: str | None) -> "Head | Exception | None":
    from rtfmri.processing.registration.head import study_head

    try:
        return study_head(read_t1(Path(t1))) if t1 else None
    except Exception as error:
        return error


def _answer(settings: Message, wanted: Mapping[str, Region | Tissue], epi: SpatialImage) -> Message:
    from rtfmri.outputs.alignment.saving import save
    from rtfmri.processing.registration.alignment import align

    try:
        if isinstance(head := _head(settings["t1"]), Exception):
            raise head
        alignment = align(epi, head, settings["affine"])
        files, _ = claim_folder(Path(settings["out"]), settings["label"], kind=KIND)
        return save(files, alignment, wanted) | {"name": files.name}
    except Exception as error:
        return {"name": None, "failure": describe(error)}


def main() -> None:
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    parent = Parent()
    packets = iter(parent)
    if (first := next(packets, None)) is None:
        return
    threadpool_limits(1)
    _head(first.fields["t1"])  # It needs no EPI, and so is done before the first run if it can be.
    wanted = unpack_regions(first)
    for packet in packets:
        answer = _answer(
            first.fields, wanted, SpatialImage.from_bytes(packet.fields, packet.blobs[0])
        )
        parent.send(answer | {"reference": packet.fields["reference"]})


if __name__ == "__main__":
    main()

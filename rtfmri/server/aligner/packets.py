"""The ROIs of an atlas, on their way to the aligning process."""

from collections.abc import Mapping

from rtfmri.core.image import Placed
from rtfmri.core.messages import Message
from rtfmri.core.rois import Region, Sphere, Tissue
from rtfmri.core.worker import Packet


def pack_regions(regions: Mapping[str, Region | Tissue]) -> tuple[Message, list[bytes]]:
    described: Message = {}
    blobs: list[bytes] = []
    for name, region in regions.items():
        if isinstance(region, Placed):
            described[name] = region.geometry() | {"blob": len(blobs)}
            blobs.append(region.data.tobytes("F"))
        else:
            described[name] = vars(region) if isinstance(region, Sphere) else region
    return {"regions": described}, blobs


def unpack_regions(packet: Packet) -> dict[str, Region | Tissue]:
    regions = dict(packet.fields["regions"])
    for name, fields in regions.items():
        if isinstance(fields, dict) and "blob" in fields:
            regions[name] = Placed.from_bytes(fields, packet.blobs[fields["blob"]])
        elif isinstance(fields, dict):
            regions[name] = Sphere(tuple(fields["centre_mm"]), fields["radius_mm"])
    return regions

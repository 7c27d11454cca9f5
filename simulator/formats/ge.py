"""GE: a DICOM file for each slice, in a folder for each series."""

from rtfmri.core.image import Series, Volume
from simulator.formats.base import PLAIN, Files, Variant, to_integers
from simulator.formats.dicom import DicomWriter, decimals, file_content


class GeWriter(DicomWriter):
    """Writes each slice of a volume as a file of its own. Slice times are in TriggerTime."""

    def __init__(self, series: Series, number: int, variant: Variant = PLAIN) -> None:
        super().__init__(series, number, variant)
        self.add_classic_fields(variant)
        header = self.header
        header.Manufacturer, header.AcquisitionNumber = "GE MEDICAL SYSTEMS", 1
        header.ImagesInAcquisition = self.slices
        header.private_block(0x0021, "GEMS_RELA_01", create=True).add_new(0x4F, "SS", self.slices)
        parameters = header.private_block(0x0043, "GEMS_PARM_01", create=True)
        parameters.add_new(0x2F, "SS", int(variant.phase))

    def files(self, volume: Volume, slices: int | None = None) -> Files:
        header = self.header
        times_s = self.series.slice_times_s
        files = {}
        stored, *scale = to_integers(volume.data)
        header.RescaleSlope, header.RescaleIntercept = decimals(scale)
        for number, picture in enumerate(stored.T[:slices, ::-1]):
            image = header.InstanceNumber = volume.index * self.slices + number + 1
            header.InStackPositionNumber = number + 1
            header.ImagePositionPatient = decimals(self.corner(number))
            if times_s:
                trigger_ms = 1000 * (volume.index * self.tr_s + times_s[number])
                header.TriggerTime = decimals([trigger_ms])[0]
            header.PixelData = picture.tobytes()
            files[f"s{self.number:04d}/i{image}.MRDC.{image}"] = file_content(header)
        return files

"""Checking the install, the study's files, the folders and the ports."""

import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from importlib.metadata import version

import numpy as np
from pydicom import uid
from pydicom.pixels import get_decoder

from rtfmri.cli.doctor.findings import Finding
from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Grid
from rtfmri.core.timeline import conditions_of
from rtfmri.inputs.scanner.formats.dicom import DECODER_ADVICE
from rtfmri.inputs.study.events import late_events
from rtfmri.inputs.study.schema.general import NetworkSettings
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.dashboard.host import Dashboard
from rtfmri.outputs.net.publisher import is_loopback
from rtfmri.outputs.recording.writing import lack_of_room
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.preflight import check_mask
from rtfmri.server.publishers import open_service
from rtfmri.server.serve import export_folder

_COMPRESSED = (uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless)


def matrix_text(grid: Grid) -> str:
    sizes = " x ".join(f"{size:.3g}" for size in grid.voxel_mm)
    return f"{' x '.join(map(str, grid.shape))} voxels of {sizes} mm"


def check_install(settings: StudySettings) -> tuple[list[Finding], Backend | None]:
    """Return a back end too, if a small run goes through it."""
    backend = None
    try:
        devices = open_devices(settings.compute)
        backend = devices.cpu
        text = f"rtfmri {version('rtfmri')} on Python {platform.python_version()}"
        findings = [
            Finding("ok", "Install", f"{text}. A small run works."),
            Finding("warn" if devices.warnings() else "ok", "Device", str(devices)),
        ]
    except UserError as error:
        findings = [Finding("fail", "Device", str(error))]
    except Exception as error:
        findings = [
            Finding("fail", "Install", f"A small run fails ({cause(error)}). Install again.")
        ]
    if all(get_decoder(syntax).is_available for syntax in _COMPRESSED):
        return [*findings, Finding("ok", "Decoders", "Compressed DICOM can be read.")], backend
    text = f"If your site compresses its DICOM files, {DECODER_ADVICE}."
    return [*findings, Finding("warn", "Decoders", text)], backend


def check_study(study: Study) -> Iterator[Finding]:
    scanner = study.settings.scanner
    if study.task.events:
        conditions, contrasts = (
            ", ".join(conditions_of(study.task.events)),
            ", ".join(study.task.contrasts),
        )
        yield Finding(
            "ok", "Events", f"{len(study.task.events)} of {conditions}. Contrasts: {contrasts}."
        )
        if late := late_events(
            study.task.events, (scanner.volumes or np.inf) * (scanner.tr_s or np.inf)
        ):
            yield Finding("warn", "Events", f"{len(late)} begin after the run's last volume.")
    if study.resources.reference is not None:
        yield Finding("ok", "Reference", f"{matrix_text(study.resources.reference.grid)}.")
    if (model := study.resources.model) is not None:
        text = f"Tells apart {', '.join(model.classes)}. Trained at a TR of {model.params.tr_s:g} s"
        yield Finding("ok", "Model", f"{text} on {matrix_text(model.reference.grid)}.")
    if (mask := study.resources.mask) is not None:
        try:
            check_mask(study)
        except UserError as error:
            yield Finding("fail", "Mask", str(error))
            return
        text = f"{np.count_nonzero(mask.data > 0):,} of {matrix_text(mask.grid)}."
        if study.resources.motion_reference is None:
            text += " With no reference, only a scan can show that it fits."
        yield Finding("ok", "Mask", text)


def check_export(settings: StudySettings) -> Finding:
    if settings.scanner.watch is None:
        return Finding("warn", "Export folder", "None is set, so none is checked. Give --watch.")
    try:
        watch = export_folder(settings)
        entries = sum(1 for _ in watch.iterdir())
    except UserError as error:
        return Finding("fail", "Export folder", str(error))
    except OSError as error:
        text = f"{settings.scanner.watch}: {cause(error)}. Check the path, and mount the share."
        return Finding("fail", "Export folder", text)
    return Finding("ok", "Export folder", f"{watch} can be read, and has {entries:,} entries.")


def check_output(settings: StudySettings, shape: tuple[int, ...] | None) -> Finding:
    """`shape` is that of the site's volumes, if it is known."""
    folder = settings.output.folder
    if folder is None:
        return Finding("warn", "Recordings", "No folder is set, so none is checked. Give --out.")
    existing = next(
        each for each in (folder, *folder.absolute().parents) if os.access(each, os.F_OK)
    )
    try:
        tempfile.TemporaryFile(dir=existing).close()
        free = shutil.disk_usage(existing).free
    except OSError as error:
        return Finding("fail", "Recordings", f"Cannot write in {folder}: {cause(error)}.")
    if text := lack_of_room(existing, shape, settings.scanner.volumes):
        return Finding("fail" if shape and settings.scanner.volumes else "warn", "Recordings", text)
    return Finding(
        "ok", "Recordings", f"{folder} can be written, and has {free / 1e9:,.1f} GB free."
    )


def check_dashboard(settings: StudySettings) -> Iterator[Finding]:
    try:
        with Dashboard(settings) as dashboard:
            url = dashboard.url
    except UserError as error:
        yield Finding("fail", "Dashboard", str(error))
    else:
        if url is not None:
            yield Finding("ok", "Dashboard", f"It can be served at {url.split('?')[0]}")


def check_network(network: NetworkSettings) -> Finding:
    try:
        open_service(network).close()
    except UserError as error:
        return Finding("fail", "Network", str(error))
    text = f"Ports {network.port} and {network.port + 1} of {network.bind} are free."
    if network.keys is not None:
        return Finding("ok", "Network", f"{text} The keys are sound.")
    if not is_loopback(network.bind):
        return Finding("warn", "Network", f"{text} Nothing is encrypted: see 'rtfmri keys'.")
    return Finding("ok", "Network", text)

"""Checking the computer: the install, the folders, the ports and the bridges."""

import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from importlib.metadata import version

from pydicom import uid
from pydicom.pixels import get_decoder

from rtfmri.cli.doctor import Finding
from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError, cause
from rtfmri.inputs.scanner.formats.dicom import DECODER_ADVICE
from rtfmri.inputs.study.schema.general import NetworkSettings
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.bridges.host import Bridges
from rtfmri.outputs.dashboard.host import Dashboard
from rtfmri.outputs.net.publisher import is_loopback
from rtfmri.outputs.recording.writing import lack_of_room
from rtfmri.processing.device.selection import open_devices
from rtfmri.server.publishers import open_service
from rtfmri.server.serve import export_folder

_COMPRESSED = (uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless)


def check_install(settings: StudySettings) -> tuple[list[Finding], Backend | None]:
    """Check the devices, by a small run, and the decoders of compressed DICOM.

    Return the findings, and the CPU's back end if the run worked.
    """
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
        findings.append(Finding("ok", "Decoders", "Compressed DICOM can be read."))
    else:
        text = f"If your site compresses its DICOM files, {DECODER_ADVICE}."
        findings.append(Finding("warn", "Decoders", text))
    return findings, backend


def check_export(settings: StudySettings) -> Finding:
    """Check that the scanner's export folder can be read."""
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
    """Check that recordings can be written, with room for volumes of `shape` if it is known."""
    folder = settings.output.folder
    if folder is None:
        return Finding("warn", "Recordings", "No folder is set, so none is checked. Give --out.")
    # The folder may not exist yet, and must not be made: its nearest parent stands in for it.
    candidates = (folder, *folder.absolute().parents)
    existing = next(path for path in candidates if os.access(path, os.F_OK))
    try:
        tempfile.TemporaryFile(dir=existing).close()
        free = shutil.disk_usage(existing).free
    except OSError as error:
        return Finding("fail", "Recordings", f"Cannot write in {folder}: {cause(error)}.")
    if text := lack_of_room(existing, shape, settings.scanner.volumes):
        size_is_known = shape and settings.scanner.volumes
        return Finding("fail" if size_is_known else "warn", "Recordings", text)
    return Finding(
        "ok", "Recordings", f"{folder} can be written, and has {free / 1e9:,.1f} GB free."
    )


def check_dashboard(settings: StudySettings) -> Iterator[Finding]:
    """Check that the dashboard can be served, unless it is switched off."""
    try:
        with Dashboard(settings) as dashboard:
            url = dashboard.url
    except UserError as error:
        yield Finding("fail", "Dashboard", str(error))
    else:
        if url is not None:
            yield Finding("ok", "Dashboard", f"It can be served at {url.split('?')[0]}")


def check_network(network: NetworkSettings) -> Finding:
    """Check that the server's ports are free, and that what leaves the computer is encrypted."""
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


def check_bridges(study: Study) -> Iterator[Finding]:
    """Check that the study's bridges to other programs can be opened."""
    names = list(study.settings.bridges.chosen())
    if not names:
        return
    try:
        with Bridges(study.settings) as bridges:
            warnings = list(bridges.take_alerts())
    except UserError as error:
        yield Finding("fail", "Bridges", str(error))
        return
    yield Finding("ok", "Bridges", f"These can be opened: {', '.join(names)}.")
    for warning in warnings:
        yield Finding("warn", "Bridges", warning.text)

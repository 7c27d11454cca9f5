import os
import shutil
import tarfile
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from calibration.training import train
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.processing.device import selection
from rtfmri.processing.device.kernel_check import open_kernels
from rtfmri.processing.device.selection import open_devices
from simulator.structural import t1_of_another_day
from simulator.subject import VirtualSubject
from tests.support import (
    HAND_EVENTS,
    PATIENCE_S,
    SHORT_EVENTS,
    collect,
    save_image,
    skip_outside_ci,
    small_run,
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

_UNWANTED_FEATURES = (
    # The address bar's hidden pop-ups take Chromium a second of CPU for every window.
    "WebUIOmniboxPopup,WebUIOmniboxAimPopup,"
    # Ours replaces Playwright's own list, which keeps the browser predictable and off the network.
    "AimEnabled,AvoidCorsURLLoaderRestartOnRedirect,AvoidUnnecessaryBeforeUnloadCheckSync,"
    "DestroyProfileOnBrowserClose,HttpsFirstBalancedModeAutoEnable,HttpsUpgrades,LensOverlay,"
    "MediaRouter,NetworkTimeServiceQuerying,OptimizationHints,PaintHolding,PreconnectToSearch,"
    "SuppressFullscreenFromUnfocusedView,TcpPortRandomizationWin,ThirdPartyStoragePartitioning"
)


@pytest.fixture(scope="session")
def data():
    """The folder of real runs and scanner exports."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("RTFMRI_TEST_DATA", default)).resolve()
    if not (folder / "runs").is_dir():
        skip_outside_ci(f"no real data in {folder}; set RTFMRI_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def neurofeedback_dicom(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("neurofeedback")
    with tarfile.open(data / "runs/neurofeedback/dicom.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "dicom"


@pytest.fixture
def export(tmp_path):
    """The folder that `server_thread` watches."""
    (tmp_path / "export").mkdir()
    return tmp_path / "export"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if found is None:
        skip_outside_ci("Chromium is not installed")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        options = ["--enable-unsafe-swiftshader", f"--disable-features={_UNWANTED_FEATURES}"]
        yield playwright.chromium.launch(executable_path=found, args=options)


@pytest.fixture
def page(browser):
    """A tab of a laptop's size. The test fails if it leaves anything in ``page.errors``."""
    size = {"width": 1366, "height": 768}
    with browser.new_context(viewport=size, reduced_motion="reduce") as context:
        context.set_default_timeout(1000 * PATIENCE_S)
        tab = context.new_page()
        tab.errors = []
        tab.on("console", lambda line: line.type == "error" and tab.errors.append(line.text))
        tab.on("pageerror", lambda error: tab.errors.append(str(error)))
        yield tab
    assert tab.errors == []


@pytest.fixture(autouse=True)
def kernels_checked_once(monkeypatch):
    """Hundreds of servers start in this process, and need not each repeat the start-up check.

    tests/processing/device, which tests that check, replaces this fixture.
    """
    monkeypatch.setattr(selection, "open_kernels", _open_checked_kernels)


_checked_kernels = cache(open_kernels)


def _open_checked_kernels(threads):
    backend, result = _checked_kernels(1)
    return type(backend)(threads), result


@pytest.fixture(scope="session")
def cpu():
    return open_devices(ComputeSettings(device="cpu")).cpu


@pytest.fixture(scope="session")
def backend(cpu):
    """tests/compute replaces this with each back end in turn."""
    return cpu


@pytest.fixture(scope="session")
def volumes():
    """Forty small volumes of the virtual subject, following SHORT_EVENTS at a TR of 2 s."""
    subject = VirtualSubject(1, shape=(40, 40, 20), tr_s=2.0, motion=0.5)
    return list(subject.perform(SHORT_EVENTS, 40))


@pytest.fixture(scope="session")
def t1_file(tmp_path_factory):
    """The virtual subject's T1 image, with voxels of 2 mm to save time."""
    t1 = t1_of_another_day()
    path = tmp_path_factory.mktemp("anatomy") / "T1w.nii"
    return save_image(path, t1.data[::2, ::2, ::2], t1.grid.affine * [2, 2, 2, 1])


@pytest.fixture(scope="session")
def hands():
    """A small calibration run that follows HAND_EVENTS."""
    return small_run(2, HAND_EVENTS, 125)


@pytest.fixture(scope="session")
def collected(cpu, hands):
    """The layout and examples of that run."""
    return collect(cpu, hands, HAND_EVENTS)


@pytest.fixture(scope="session")
def outcome(collected):
    layout, examples = collected
    return train(layout, [examples])

"""How soon a finished file is found, and how long each vendor's files take to read."""

import argparse
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pydicom

from rtfmri.inputs.scanner.reader import FileReader
from rtfmri.inputs.scanner.stored import list_files
from rtfmri.inputs.scanner.volume_file import VolumeFile
from rtfmri.inputs.scanner.watcher import FolderWatcher

TRIALS = 60


def discovery_ms(folder: Path, old_files: int, subfolders: int, poll: bool) -> np.ndarray:
    """Time from a file's close until the watcher hands it over. New files go beside the old."""
    for number in range(old_files):
        place = folder / (f"s{number % subfolders}" if subfolders else "")
        place.mkdir(exist_ok=True)
        (place / f"old{number}").touch()
    target = folder / "new" if subfolders else folder
    rng, closed, delays = np.random.default_rng(0), [], []

    def write(number: int) -> None:
        target.mkdir(exist_ok=True)
        (target / f"new{number}").write_bytes(bytes(1000))
        closed.append(time.perf_counter())

    with closing(FolderWatcher(folder, print, poll=poll, exclude=None)) as watcher:
        for number in range(TRIALS):
            writer = threading.Timer(rng.uniform(0.1, 0.2), write, [number])
            writer.start()
            while not watcher.wait():
                pass
            found = time.perf_counter()
            writer.join()
            delays.append(1000 * (found - closed[-1]))
    return np.array(delays)


def reading_ms(folder: Path) -> tuple[float, float]:
    """Return the median time for a series' last file: ours, and pydicom's for the pixels alone."""
    reader, paths, times = FileReader(), list_files(folder), []
    for path in paths + paths[-1:] * TRIALS:
        began = time.perf_counter()
        contents = reader.open(reader.scan(path)[0])
        if isinstance(contents, VolumeFile):
            list(reader.images(contents))
        between = time.perf_counter()
        pydicom.dcmread(path).pixel_array  # noqa: B018 - decoding is the point.
        times.append((between - began, time.perf_counter() - between))
    ours, peer = 1000 * np.median(times[-TRIALS:], axis=0)
    return ours, peer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", nargs="*", type=Path, help="folders, each of one DICOM series")
    folders = parser.parse_args().series
    print(f"{'Close to found, ms':46}{'median':>8}{'worst':>8}")
    for poll in (False, True):
        for old_files, subfolders in ((0, 0), (10_000, 0), (50_000, 1000)):
            with tempfile.TemporaryDirectory() as folder:
                delays = discovery_ms(Path(folder), old_files, subfolders, poll)
            how = "No events" if poll else "Events"
            label = f"{how}, {old_files} old in {subfolders or 1} folder(s)"
            print(f"{label:46}{np.median(delays):8.1f}{delays.max():8.1f}")
    print(f"\n{'Reading a file, ms':46}{'rtfmri':>8}{'pydicom':>8}{'ratio':>8}")
    for series in folders:
        ours, peer = reading_ms(series)
        print(f"{str(series)[-44:]:46}{ours:8.1f}{peer:8.1f}{ours / peer:8.2f}")


if __name__ == "__main__":
    main()

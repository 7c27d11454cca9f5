"""``rtfmri analyze``: its options. `rtfmri.offline.analyze` does the work."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Context, Exit, Option

from rtfmri.cli import options
from rtfmri.core.errors import UserError

_SHARED = ("out", "tr", "skip", "volumes", "smooth", "reference", "device")
_OWN = ("method", "permutations", "seed", "ar_order", "alpha", "cluster_p", "in_plane")
_SHORTCUTS = (
    {name: options.SHORTCUTS[name] for name in _SHARED}
    | {name: ("inference", name) for name in _OWN}
    | {"mask": ("preprocess", "mask"), "t1": ("anatomy", "t1")}
)


def analyze(
    context: Context,
    runs: options.Runs,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Each run's results get a new folder in this one.")
    ] = None,
    events: options.EventsOfRuns = None,
    contrast: Annotated[
        list[str] | None,
        Option(metavar="C", help="EXPR, NAME=EXPR, or a name from the study. May be repeated."),
    ] = None,
    method: Annotated[
        str | None, Option(metavar="M", help="glm (default), cca, nonlocal-cca, bilateral, robust.")
    ] = None,
    permutations: Annotated[int | None, Option(metavar="N", help="By default 1000.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Chooses the permutations.")] = None,
    ar_order: Annotated[
        int | None, Option(metavar="N", help="The order of the noise model (default 4).")
    ] = None,
    alpha: Annotated[
        float | None, Option(metavar="P", help="The corrected p that counts (default 0.05).")
    ] = None,
    cluster_p: Annotated[
        float | None, Option(metavar="P", help="The p that forms clusters (default 0.001).")
    ] = None,
    in_plane: Annotated[bool, Option("--in-plane", help="Filter within slices only.")] = False,
    t1: Annotated[
        Path | None,
        Option(metavar="FILE", help="A T1 image: gives MNI coordinates, and guides 'bilateral'."),
    ] = None,
    dask: Annotated[
        str | None, Option(metavar="ADDRESS", help="Permute on this Dask scheduler's cluster.")
    ] = None,
    mask: options.Mask = None,
    study: options.Study = None,
    tr: options.Tr = None,
    skip: options.Skip = None,
    volumes: options.Volumes = None,
    smooth: options.Smooth = None,
    reference: options.Reference = None,
    device: options.Device = None,
) -> None:
    """Make corrected maps of each run, by a permutation test.

    A recorded run brings its own events and settings, unless --study replaces them.
    """
    from rtfmri.cli.progress import progress
    from rtfmri.cli.status import StatusDisplay
    from rtfmri.core.results import Alert
    from rtfmri.inputs.study.file import read_settings
    from rtfmri.offline.analyze import saving
    from rtfmri.offline.analyze.jobs import make_job
    from rtfmri.offline.analyze.running import Analyser
    from rtfmri.offline.permutation.dask_executor import connected
    from rtfmri.offline.sources import find_sources
    from rtfmri.outputs.recording.layout import REPORT
    from rtfmri.outputs.recording.writing import writable_folder
    from rtfmri.processing.device.selection import open_devices

    display = StatusDisplay(None)
    given = options.shortcut_settings(context.params, _SHORTCUTS)
    settings = read_settings(study) if study else None
    sources = find_sources(
        saving.without_results(runs), events or [], settings, given, display.show_now
    )
    jobs = [make_job(source, given, contrast or []) for source in sources]
    failed = False
    with nullcontext() if dask is None else connected(dask) as cluster:
        writable_folder(jobs[0].out)
        devices = open_devices(jobs[0].settings.compute)
        display.say(str(devices) if cluster is None else f"{devices} The Dask cluster permutes.")
        analyser = Analyser(devices, cluster, display.show_now, progress)
        for job in jobs:
            try:
                results = analyser(job)
                files = saving.save(results)
            except UserError as error:
                if len(jobs) == 1:
                    raise
                display.show_now(Alert("error", "run_unusable", str(error)))
                failed = True
                continue
            display.say(f"{job.source.name} is analysed: {files[REPORT]}")
            for name, tested in results.contrasts.items():
                display.say(f"  {name}: {tested.verdict}")
    if failed:
        raise Exit(1)

"""``make bench-align``. Everything runs on one thread, one engine after another."""

import argparse
import json
import subprocess
import tempfile
import time
from itertools import combinations
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.anatomy.known import Person, dice, mean_distance_mm, random_pose
from rtfmri.core.image import Floats, Grid, SpatialImage, as_image, transform
from rtfmri.inputs.study.images import read_image
from rtfmri.outputs.recording.writing import write_image
from rtfmri.processing.preprocess.mask import brain_mask
from rtfmri.processing.registration.alignment import Alignment, align
from rtfmri.processing.registration.head import study_head
from rtfmri.processing.registration.sampling import mask_points, sample, voxel_centres, zero_padded
from rtfmri.processing.registration.template import load_template

_WARPS = ("rtfmri warp", "ANTsPy SyN")
Found = dict[str, tuple[float, Floats]]
"""By engine, its seconds and where in the T1 image it puts the points."""


def ours(
    t1: SpatialImage, epi: SpatialImage, epi_mm: Floats, mni_mm: Floats
) -> tuple[Found, Alignment]:
    began = time.perf_counter()
    head = study_head(t1)
    between = time.perf_counter()
    alignment = align(epi, head)
    assert alignment.failure is None, alignment.failure
    return {
        "rtfmri rigid": (time.perf_counter() - between, transform(alignment.to_t1, epi_mm)),
        "rtfmri warp": (between - began, head.warp.from_mni(np.float32(mni_mm))),
    }, alignment


def peers(
    python: Path, t1: SpatialImage, epi: SpatialImage, epi_mm: Floats, mni_mm: Floats
) -> Found:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, image in (("t1", t1), ("epi", epi), ("template", load_template().t1)):
            write_image(folder / f"{stem}.nii.gz", image)
        np.save(folder / "epi.npy", np.float64(epi_mm))
        np.save(folder / "mni.npy", np.float64(mni_mm))
        subprocess.run([python, "-P", Path(__file__).with_name("peers.py"), folder], check=True)
        found = json.loads((folder / "peers.json").read_text())
    return {devices: (seconds, np.array(points)) for devices, (seconds, points) in found.items()}


def show(found: Found, rigid: Floats, warped: Floats, what: str) -> None:
    errors = {}
    for devices, (seconds, points) in found.items():
        errors[devices] = mean_distance_mm(points, warped if devices in _WARPS else rigid)
        print(f"  {devices:14}{seconds:7.1f} s{errors[devices]:8.2f} mm {what}")
    if "ANTsPy SyN" in found:
        own, other = (sum(found[e][0] for e in found if who in e) for who in ("rtfmri", "ANTsPy"))
        print(f"  The whole alignment takes {own / other:.2f} of ANTsPy's time.")
        if ratio := errors["rtfmri warp"] / errors["ANTsPy SyN"]:
            print(f"  The warp's error is {ratio:.2f} of SyN's.")


def virtual(seed: int, python: Path | None) -> None:
    person = Person(seed)
    points = person.brain_mm
    pair = person.t1, person.epi, points, person.to_mni(points)
    found, alignment = ours(*pair)
    print(f"Virtual subject {seed}")
    truth = transform(person.to_t1, points)
    show(found | (peers(python, *pair) if python else {}), truth, truth, "from the truth")
    everywhere = voxel_centres(person.t1.grid)[:, ::11]
    assert alignment.head is not None
    shares = np.array(
        [sample(zero_padded(each), everywhere) for each in alignment.head.tissues.shares]
    )
    scores = dice(shares, person.tissues(transform(np.linalg.inv(person.to_t1), everywhere)))
    print("  Dice of grey matter, white matter and CSF:", *(f"{each:.3f}" for each in scores))
    direct = align(person.epi, None).warp.to_mni(np.float32(points))
    print(f"  With no T1 image: {mean_distance_mm(direct, person.to_mni(points)):.2f} mm")


def real(folder: Path, python: Path | None) -> None:
    t1, epi = (read_image(folder / name, "image") for name in ("T1w.nii.gz", "bold.nii.gz"))
    points = mask_points(SpatialImage(as_image(brain_mask(epi.data)), epi.grid))
    template = load_template()
    pair = t1, epi, points, (mni_mm := mask_points(template.brain))
    found, alignment = ours(*pair)
    found |= peers(python, *pair) if python else {}
    print("The localizer")
    show(found, found["rtfmri rigid"][1], found["rtfmri warp"][1], "from ours")
    for devices in filter(found.get, _WARPS):
        likeness = np.corrcoef(sample(t1, found[devices][1]), sample(template.t1, mni_mm))[0, 1]
        print(f"  After {devices}, the T1 image correlates with the template at {likeness:.3f}.")
    direct, through = (each.warp.to_mni(points) for each in (align(epi, None), alignment))
    print(f"  With no T1 image: {mean_distance_mm(direct, through):.2f} mm from with it")
    random, landings = np.random.default_rng(0), []
    for _ in range(10):
        pose = random_pose(random, 20, 15, points.mean(axis=1))
        moved = SpatialImage(t1.data, Grid(t1.grid.shape, pose @ t1.grid.affine))
        landings.append(
            transform(np.linalg.inv(pose), ours(moved, *pair[1:])[0]["rtfmri rigid"][1])
        )
    apart_mm = max(mean_distance_mm(*both) for both in combinations(landings, 2))
    print(f"  From ten starts, 20 mm and 15 degrees away, it lands within {apart_mm:.3f} mm.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, help="A Python that has antspyx and SimpleITK.")
    parser.add_argument("--seeds", type=int, nargs="*", default=[11, 12, 13])
    parser.add_argument("--real", type=Path, help="A folder with T1w.nii.gz and bold.nii.gz.")
    options = parser.parse_args()
    threadpool_limits(1)
    load_template()
    for seed in options.seeds:
        virtual(seed, options.peers)
    if options.real:
        real(options.real, options.peers)


if __name__ == "__main__":
    main()

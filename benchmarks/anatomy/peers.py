"""The peers' side of the benchmark. ANTsPy needs an older NumPy, and so an environment of its own.

It takes a folder with a T1 image, an EPI, the template and points, and adds what the peers find.
"""

import json
import os
import sys
import time
from pathlib import Path

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"

import ants
import numpy as np
import pandas as pd
import SimpleITK as sitk

_LPS = np.array([-1.0, -1, 1])


def simple_itk(folder: Path, points: np.ndarray) -> tuple[float, np.ndarray]:
    """Mattes's mutual information at three resolutions, from the centres of mass."""
    epi, t1 = (sitk.ReadImage(folder / f"{n}.nii.gz", sitk.sitkFloat32) for n in ("epi", "t1"))
    began = time.perf_counter()
    moments = sitk.CenteredTransformInitializerFilter.MOMENTS
    start = sitk.CenteredTransformInitializer(epi, t1, sitk.Euler3DTransform(), moments)
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(50)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(0.25, seed=1)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(2.0, 1e-3, 300, gradientMagnitudeTolerance=1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([6, 3, 1])
    method.SetInitialTransform(start)
    found = method.Execute(epi, t1)
    seconds = time.perf_counter() - began
    return seconds, np.array([found.TransformPoint(point) for point in points.tolist()])


def with_ants(
    folder: Path, fixed: str, kind: str, points: np.ndarray, masked: bool
) -> tuple[float, np.ndarray]:
    """The defaults. The template has no skull, and without its mask SyN is millimetres off."""
    target, t1 = (ants.image_read(str(folder / f"{name}.nii.gz")) for name in (fixed, "t1"))
    mask = ants.iMath(ants.threshold_image(target, 0.1, 2), "MD", 3) if masked else None
    began = time.perf_counter()
    prefix = str(folder / kind)
    found = ants.registration(target, t1, kind, mask=mask, mask_all_stages=masked, outprefix=prefix)
    seconds = time.perf_counter() - began
    table = pd.DataFrame(points, columns=list("xyz"))
    return seconds, ants.apply_transforms_to_points(3, table, found["fwdtransforms"]).to_numpy()


def main(folder: Path) -> None:
    ants.config.set_ants_deterministic(True)
    epi, mni = (np.load(folder / f"{name}.npy").T * _LPS for name in ("epi", "mni"))
    results = {
        "SimpleITK": simple_itk(folder, epi),
        "ANTsPy Rigid": with_ants(folder, "epi", "Rigid", epi, masked=False),
        "ANTsPy SyN": with_ants(folder, "template", "SyN", mni, masked=True),
    }
    plain = {name: (took, (found * _LPS).T.tolist()) for name, (took, found) in results.items()}
    (folder / "peers.json").write_text(json.dumps(plain))


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""The detectors, which score each voxel's activity, by their names for ``--method``.

To add one:

1. Subclass `base.Detector` in a module here; `glm.GlmDetector` is the shortest example. `prepare`
   makes what all permutations share, and `measure` scores one set of time courses. Compute only
   with ``self.kernels`` and ``self.xp``, and it runs on every back end.
2. List it in `DETECTORS`, and add its name to ``InferenceSettings.method`` and to the help of
   ``--method``.
3. Give it a phrase for a paper's methods in `rtfmri.offline.analyze.report`.
4. Write a slow and obvious version in tests/offline/permutation/obvious.py. The tests compare the
   two on each back end.

The permutations, the corrected p-values and the scale of z then need no further code.
"""

from rtfmri.offline.permutation.detectors.base import Detector
from rtfmri.offline.permutation.detectors.bilateral import BilateralDetector
from rtfmri.offline.permutation.detectors.cca import CcaDetector, NonlocalCcaDetector
from rtfmri.offline.permutation.detectors.glm import GlmDetector, RobustDetector

DETECTORS: dict[str, type[Detector]] = {
    "glm": GlmDetector,
    "cca": CcaDetector,
    "nonlocal-cca": NonlocalCcaDetector,
    "bilateral": BilateralDetector,
    "robust": RobustDetector,
}

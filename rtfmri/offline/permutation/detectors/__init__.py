"""The detectors, which score each voxel's activity, by their names for ``--method``.

To add one:

1. Subclass `base.Detector` in a module here; `glm.GlmDetector` is the shortest example. `prepare`
   makes what all permutations share, and `measure` takes one set of time courses. Compute only
   with ``self.kernels`` and ``self.xp``, and it runs on every back end.
2. Set `shapes_filter` and `allows_delay` if they apply. Leave `parametric` false unless the scores
   are exact z-scores, as those of the plain GLM are and those of any adaptive method are not.
3. List it in `DETECTORS`. Add its name to the type and description of ``InferenceSettings.method``
   and to the help of ``--method``, and run ``python docs/make_settings.py``.
4. Give it a phrase for a paper's methods in ``_DETECTOR_PHRASES`` of
   `rtfmri.offline.analyze.report`, and a row in docs/analyze.md.
5. Add a slow and obvious version to ``BY_METHOD`` in tests/offline/permutation/obvious.py. The
   tests compare the two on each back end.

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

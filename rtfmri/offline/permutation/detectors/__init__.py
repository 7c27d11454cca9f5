"""The detectors, by their names for ``--method``."""

from rtfmri.offline.permutation.detectors.base import Detector
from rtfmri.offline.permutation.detectors.bilateral import Bilateral
from rtfmri.offline.permutation.detectors.cca import Cca
from rtfmri.offline.permutation.detectors.glm import GlmDetector, RobustDetector
from rtfmri.offline.permutation.detectors.nonlocal_cca import NonlocalCca

DETECTORS: dict[str, type[Detector]] = {
    "glm": GlmDetector,
    "cca": Cca,
    "nonlocal-cca": NonlocalCca,
    "bilateral": Bilateral,
    "robust": RobustDetector,
}

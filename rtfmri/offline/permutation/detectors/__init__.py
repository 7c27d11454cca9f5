"""The detectors, by their names for ``--method``."""

from rtfmri.inference.detectors.base import Detector
from rtfmri.inference.detectors.bilateral import Bilateral
from rtfmri.inference.detectors.cca import Cca
from rtfmri.inference.detectors.glm import Glm, Robust
from rtfmri.inference.detectors.nonlocal_cca import NonlocalCca

DETECTORS: dict[str, type[Detector]] = {
    "glm": Glm,
    "cca": Cca,
    "nonlocal-cca": NonlocalCca,
    "bilateral": Bilateral,
    "robust": Robust,
}

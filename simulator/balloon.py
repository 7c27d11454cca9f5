"""The balloon model of the BOLD response (Buxton et al. 1998; Eklund 2012, section 3.2).

Blood flow follows neural activity as a damped oscillator, which gives the undershoot.
"""

import numpy as np

from rtfmri.core.image import Floats

_EFFICACY = 0.2
_SIGNAL_DECAY_PER_S = 0.64
_FLOW_FEEDBACK_PER_S2 = 0.32
_TRANSIT_S = 2.0
_STIFFNESS = 0.32
_RESTING_EXTRACTION = 0.34


def _extraction(flow: Floats) -> Floats:
    """Return the oxygen extraction fraction at a blood flow, both relative to rest."""
    return (1 - (1 - _RESTING_EXTRACTION) ** (1 / flow)) / _RESTING_EXTRACTION


def _bold(volume: Floats, deoxy: Floats) -> Floats:
    """Return the signal change for a blood volume and deoxyhaemoglobin relative to rest."""
    k1, k2, k3 = 7 * _RESTING_EXTRACTION, 2.0, 2 * _RESTING_EXTRACTION - 0.2
    return k1 * (1 - deoxy) + k2 * (1 - deoxy / volume) + k3 * (1 - volume)


class Balloon:
    """Turns neural activity into the BOLD response, step by step, for a number of `regions`.

    The response is scaled so that an activity of 1, held, gives a response of 1.
    """

    def __init__(self, regions: int) -> None:
        self._signal = np.zeros(regions)
        self._flow, self._volume, self._deoxy = np.ones((3, regions))
        flow = np.array(1 + _EFFICACY / _FLOW_FEEDBACK_PER_S2)
        self._plateau = _bold(flow**_STIFFNESS, flow**_STIFFNESS * _extraction(flow))

    def step(self, activity: Floats, dt_s: float) -> Floats:
        """Advance by `dt_s`, at most about 0.05 s, and return each region's response."""
        self._signal += dt_s * (
            _EFFICACY * activity
            - _SIGNAL_DECAY_PER_S * self._signal
            - _FLOW_FEEDBACK_PER_S2 * (self._flow - 1)
        )
        self._flow = np.maximum(self._flow + dt_s * self._signal, 0.1)
        outflow = self._volume ** (1 / _STIFFNESS)
        washout = outflow * self._deoxy / self._volume
        self._deoxy += dt_s * (self._flow * _extraction(self._flow) - washout) / _TRANSIT_S
        self._volume += dt_s * (self._flow - outflow) / _TRANSIT_S
        return _bold(self._volume, self._deoxy) / self._plateau

"""A run that carries on on the CPU if the GPU fails."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

from rtfmri.compute.interface import Backend, DeviceError
from rtfmri.core.image import SpatialImage, Volume
from rtfmri.core.messages import Message, Send, alert, identity
from rtfmri.processing.analysis import MapKey
from rtfmri.processing.device.selection import Devices
from rtfmri.processing.pipeline import Pipeline

GPU_ALERTS = _FAILED, _STATE_LOST = "gpu_failed", "gpu_state_lost"


class Failover:
    """Steps a pipeline, and builds another if the state of the first is lost with its device.

    `past` returns the run's stored volumes in order. Those that were analysed are analysed again.
    """

    def __init__(
        self,
        devices: Devices,
        make: Callable[[Backend], Pipeline],
        past: Callable[[], Iterable[Volume]],
    ) -> None:
        self._devices, self._make, self._past = devices, make, past
        self.pipeline = make(devices.backend)
        self._on_gpu: set[int] = set()
        self._fetched: dict[MapKey, tuple[int, SpatialImage]] = {}

    def latest_map(self, key: MapKey) -> tuple[int, SpatialImage] | None:
        """Return the index and z-map of the newest volume. Any thread may call this."""
        if key in self._fetched:
            return self._fetched[key]
        found = self.pipeline.maps.get(key)
        return None if found is None else (found.index, found.image())

    def step(self, volume: Volume, send: Send = lambda message: None) -> list[Message]:
        """As `Pipeline.step`. What went out before a failure is not sent again."""
        messages: list[Message] = []
        sent_before: Counter[object] = Counter()

        def pass_on(message: Message) -> None:
            if sent_before[key := identity(message)] > 0:
                sent_before[key] -= 1
            else:
                messages.append(message)
                send(message)

        counts = replace(self.pipeline.counts)
        try:
            self.pipeline.step(volume, pass_on)
        except DeviceError as error:
            sent_before.update(map(identity, messages))
            self.pipeline.counts = counts
            self._move_to_cpu(error, volume.index, pass_on)
            self.pipeline.step(volume, pass_on)
        if self._devices.gpu:
            self._on_gpu.add(volume.index)
        return messages

    def final_maps(self, send: Send) -> dict[MapKey, SpatialImage]:
        """Fetch the maps. Call this before the pipeline's end, which cannot be repeated."""
        try:
            self._fetched = {key: (z.index, z.image()) for key, z in self.pipeline.maps.items()}
        except DeviceError as error:
            self._move_to_cpu(error, None, send)
            return self.final_maps(send)
        return {key: image for key, (_, image) in self._fetched.items()}

    def _move_to_cpu(self, error: DeviceError, index: int | None, send: Send) -> None:
        if self._devices.gpu is None:
            raise error
        text = (
            f"The GPU has failed ({error}). The CPU takes over until rtfmri is restarted. "
            "Results pause while it catches up with the run so far."
        )
        send(alert("error", _FAILED, text, index))
        self._devices.gpu = None
        pipeline, wanted = self._make(self._devices.cpu), self._on_gpu
        for volume in self._past() if wanted else ():
            if volume.index in wanted:
                wanted.remove(volume.index)
                pipeline.step(volume)
                if not wanted:
                    break
        pipeline.counts, self.pipeline = self.pipeline.counts, pipeline
        if wanted:
            text = f"{len(wanted)} earlier volumes could not be saved, and are now left out."
            send(alert("error", _STATE_LOST, text, index))

"""Carrying a run on, on the CPU, if the GPU fails."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from rtfmri.compute.interface import Backend, DeviceError
from rtfmri.core.image import SpatialImage, Volume
from rtfmri.core.results import Alert, Publishable, ResultsReady, Send, SentBefore, VolumeResult
from rtfmri.processing.analysis import MapKey
from rtfmri.processing.device.selection import Devices
from rtfmri.processing.pipeline import Pipeline

GPU_ALERTS = ("gpu_failed", "gpu_state_lost")


class Failover:
    """Steps a run's pipeline, and builds another on the CPU if the first is lost with its GPU.

    Parameters
    ----------
    devices : Devices
        Its GPU is dropped for good if it fails.
    make_pipeline : callable
        Returns the run's pipeline, on a given back end.
    stored_volumes : callable
        Returns the run's volumes so far, in order. Those that were analysed are analysed again.
    """

    def __init__(
        self,
        devices: Devices,
        make_pipeline: Callable[[Backend], Pipeline],
        stored_volumes: Callable[[], Iterable[Volume]],
    ) -> None:
        self._devices = devices
        self._make_pipeline = make_pipeline
        self._stored_volumes = stored_volumes
        self.pipeline = make_pipeline(devices.backend)
        self._analysed_on_gpu: set[int] = set()
        self._final_maps: dict[MapKey, tuple[int, SpatialImage]] = {}

    def latest_map(self, key: MapKey) -> tuple[int, SpatialImage] | None:
        """Return the index and z-map of the newest volume. Any thread may call this."""
        if key in self._final_maps:
            return self._final_maps[key]
        z_map = self.pipeline.maps.get(key)
        return None if z_map is None else (z_map.index, z_map.image())

    def step(
        self,
        volume: Volume,
        send: Send | None = None,
        on_ready: Callable[[ResultsReady], None] | None = None,
    ) -> VolumeResult:
        """Analyse one volume, as `Pipeline.step` does. Nothing is sent twice after a failure."""
        parts: list[Publishable] = []
        sent_before = SentBefore()

        def send_once(result: Publishable) -> None:
            if not sent_before.strike_off(result):
                parts.append(result)
                if send is not None:
                    send(result)

        counts = replace(self.pipeline.counts)
        try:
            self.pipeline.step(volume, send_once, on_ready)
        except DeviceError as error:
            for result in parts:
                sent_before.add(result.to_message())
            self.pipeline.counts = counts
            self._move_to_cpu(error, volume.index, send_once)
            self.pipeline.step(volume, send_once, on_ready)
        if self._devices.gpu:
            self._analysed_on_gpu.add(volume.index)
        return VolumeResult(volume.index, parts)

    def final_maps(self, send: Send) -> dict[MapKey, SpatialImage]:
        """Fetch the maps. Call this before the pipeline's end, which cannot be repeated."""
        try:
            self._final_maps = {
                key: (z_map.index, z_map.image()) for key, z_map in self.pipeline.maps.items()
            }
        except DeviceError as error:
            self._move_to_cpu(error, None, send)
            return self.final_maps(send)
        return {key: image for key, (_, image) in self._final_maps.items()}

    def _move_to_cpu(self, error: DeviceError, index: int | None, send: Send) -> None:
        if self._devices.gpu is None:
            raise error
        text = (
            f"The GPU has failed ({error}). The CPU takes over until rtfmri is restarted. "
            "Results pause while it catches up with the run so far."
        )
        send(Alert("error", "gpu_failed", text, index))
        self._devices.gpu = None
        pipeline = self._make_pipeline(self._devices.cpu)
        lost = self._catch_up(pipeline)
        pipeline.counts = self.pipeline.counts
        self.pipeline = pipeline
        if lost:
            text = f"{lost} earlier volumes could not be saved, and are now left out."
            send(Alert("error", "gpu_state_lost", text, index))

    def _catch_up(self, pipeline: Pipeline) -> int:
        """Give a new pipeline the volumes that the GPU had. Return how many are not stored."""
        wanted = self._analysed_on_gpu
        if wanted:
            for volume in self._stored_volumes():
                if volume.index in wanted:
                    wanted.remove(volume.index)
                    pipeline.step(volume)
                if not wanted:
                    break
        return len(wanted)

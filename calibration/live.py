"""Training inside the server, when a calibration run ends."""

from collections.abc import Iterable, Iterator

from calibration import verdict
from calibration.collecting import ExampleCollector, Examples, FeatureSpace
from calibration.report import report_html
from calibration.training import train
from rtfmri.core.errors import UserError
from rtfmri.core.results import Alert, Publishable
from rtfmri.inputs.study.events import beyond_the_end, was_aborted
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume
from rtfmri.server.session import TrainedModel


class LiveTrainer:
    """Collects each calibration run's examples, and at its end trains on all the runs so far.

    It is the server's `rtfmri.server.session.Trainer`.
    """

    name = "calibration"

    def __init__(self) -> None:
        self.maps: dict[MapKey, ZMap] = {}
        self._runs: list[Examples] = []
        """Those that the session's model was trained on."""
        self._trained: TrainedModel | None = None

    def start(self, context: RunContext) -> Iterable[Publishable]:
        # Earlier runs count only if this one is realigned to their model, and so is of their head.
        model = context.config.model
        if model is not None and self._runs:
            self._earlier = self._runs
            shared = FeatureSpace(model.params, model.reference, model.mask_indices)
            self._collector = ExampleCollector(shared)
        else:
            self._earlier = []
            self._collector = ExampleCollector()
        return self._collector.start(context)

    def step(self, volume: PreprocessedVolume) -> Iterable[Publishable]:
        return self._collector.step(volume)

    def end(self) -> Iterator[Publishable]:
        """Train, and announce the result. A failure becomes an alert."""
        assert self._collector.feature_space is not None
        try:
            run = self._collector.examples()
            length = run.indices[-1] + 1
            if text := beyond_the_end(run.events, length, run.tr_s):
                if was_aborted(run.events, length * run.tr_s):
                    raise UserError(
                        f"{text} To use what there is, give this recording to 'rtfmri calibrate' "
                        f"with --volumes {length}."
                    )
                yield Alert("warning", "events_beyond_run", text)
            runs = [*self._earlier, run]
            result = train(self._collector.feature_space, runs)
        except UserError as error:
            yield Alert("error", "calibration_failed", f"No model was trained. {error}")
            return
        self._trained = TrainedModel(result.model, report_html(result))
        self._runs = runs
        yield verdict.announcement(result)
        yield from verdict.warnings(result)

    def take(self) -> TrainedModel | None:
        """Return the model that the last run gave, if any. It is handed over only once."""
        trained, self._trained = self._trained, None
        return trained

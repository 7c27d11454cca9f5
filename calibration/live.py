"""Training inside the server, when a calibration run ends."""

from collections.abc import Iterable, Iterator

from calibration import verdict
from calibration.examples import ExampleCollector, Examples, FeatureSpace
from calibration.report import report_html
from calibration.training import train
from rtfmri.core.errors import UserError
from rtfmri.core.messages import Message, alert
from rtfmri.core.model import Model
from rtfmri.inputs.study.events import beyond_the_end, was_aborted
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume
from rtfmri.server.session import Trained


class LiveTrainer:
    """See `rtfmri.server.session.Trainer`."""

    name = "calibration"

    def __init__(self) -> None:
        self.maps: dict[MapKey, ZMap] = {}
        self._runs: list[Examples] = []
        self._model: Model | None = None
        self._trained: Trained | None = None

    def start(self, context: RunContext) -> Iterable[Message]:
        model, layout = self._model, None
        # Earlier runs count only if this one is realigned to their model, and so is of their head.
        if model is not None and context.plan.model is model:
            layout = FeatureSpace(model.params, model.reference, model.mask_indices)
        self._pooled = self._runs if layout else []
        self._collector = ExampleCollector(layout)
        return self._collector.start(context)

    def step(self, frame: PreprocessedVolume) -> Iterable[Message]:
        return self._collector.step(frame)

    def end(self) -> Iterator[Message]:
        assert self._collector.layout is not None
        try:
            run = self._collector.examples()
            if text := beyond_the_end(run.events, run.indices[-1] + 1, run.tr_s):
                if was_aborted(run.events, (run.indices[-1] + 1) * run.tr_s):
                    raise UserError(
                        f"{text} To use what there is, give this recording to 'rtfmri calibrate' "
                        f"with --volumes {run.indices[-1] + 1}."
                    )
                yield alert("warning", "events_beyond_run", text)
            outcome = train(self._collector.layout, [*self._pooled, run])
        except UserError as error:
            yield alert("error", "calibration_failed", f"No model was trained. {error}")
            return
        self._trained = Trained(outcome.model, report_html(outcome))
        self._runs, self._model = [*self._pooled, run], outcome.model
        yield verdict.message(outcome)
        yield from verdict.warnings(outcome)

    def take(self) -> Trained | None:
        trained, self._trained = self._trained, None
        return trained

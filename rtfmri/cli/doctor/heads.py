"""What a study's reference and model show of the head, before there is a run to try."""

from collections.abc import Iterator

from rtfmri.cli.doctor import Finding
from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.image import Series, Volume
from rtfmri.inputs.study.study import Study
from rtfmri.processing.preprocess.brain_size import size_alerts
from rtfmri.processing.preprocess.head_search import HeadSearch

_TWO_HEADS = (
    "It does not show the head that the model was made for, so no run can match both. Give the "
    "same person's. If the reference is meant as a template, set preprocess.same_head = false."
)


def check_heads(study: Study, backend: Backend) -> Iterator[Finding]:
    """Check that the reference and the model show one head, and that the settings suit it."""
    config = study.run_config()
    image = config.motion_reference
    if image is None:
        return
    try:
        search = HeadSearch(config, backend, image.grid)
        match = search.look(Volume(Series("reference", image.grid), 0, image.data))
    except UserError as error:
        yield Finding("fail", "Reference", str(error))
        return
    if match is None and config.model is not None and config.reference is not None:
        yield Finding("fail", "Reference", _TWO_HEADS)
    for alert in (*search.take_alerts(), *size_alerts(image, config)):
        yield Finding("warn", "Reference", alert.text)

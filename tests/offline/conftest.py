import pytest

from rtfmri.inputs.study.events import events_text
from tests.support import HAND_EVENTS, save_4d


@pytest.fixture(scope="session")
def stored(hands, tmp_path_factory):
    """The arguments for a short run of the virtual subject, in a folder named after a patient."""
    folder = tmp_path_factory.mktemp("Jane Roe")
    (folder / "events.tsv").write_text(events_text([e for e in HAND_EVENTS if e.onset_s < 140]))
    return save_4d(folder / "Roe.nii", hands[:75]), "--events", folder / "events.tsv"

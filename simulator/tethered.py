"""A server that lives only as long as its standard input is open, and so dies with the demo."""

import os
import signal
import sys
import threading
from pathlib import Path

from rtfmri.cli.status import StatusDisplay
from rtfmri.core.errors import UserError
from rtfmri.core.timing import Stop
from rtfmri.inputs.study.file import merge, read_settings, validate
from rtfmri.inputs.study.study import load_study
from rtfmri.server.serve import serve


def main(study: Path, out: Path, port: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The demo gets it too, and stops us in order.
    stop = Stop()

    def follow() -> None:
        while os.read(sys.stdin.fileno(), 1024):
            pass
        stop.set()

    threading.Thread(target=follow, daemon=True).start()
    places = {"output": {"folder": out}, "network": {"port": port}}
    try:
        serve(load_study(validate(merge(read_settings(study), places))), StatusDisplay(None), stop)
    except UserError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))

"""The tests, laid out as the packages are.

tests/compatibility is kept as it was released, and finds its tools at the paths of that release.
"""

import sys
from importlib import import_module

for _module in ("scanner.stored", "study.events", "study.schema.study"):
    sys.modules[f"rtfmri.{_module}"] = import_module(f"rtfmri.inputs.{_module}")

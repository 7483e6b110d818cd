"""Where libfaketime is not installed, this moves Python's clock by the seconds in the same file."""

import os
import time
from pathlib import Path

_true_time, _file = time.time, Path(os.environ["FAKETIME_TIMESTAMP_FILE"])
time.time = lambda: _true_time() + int(_file.read_text())

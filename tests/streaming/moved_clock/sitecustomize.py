"""Moves Python's clock by the seconds in a file. libfaketime would also make Kafka's client sleep for that long."""

import os
import time
from pathlib import Path

_true_time, _file = time.time, Path(os.environ["CLOCK_FILE"])
time.time = lambda: _true_time() + int(_file.read_text())

"""Sizes past which input is refused. docs/reference/limits.md lists them for users."""

ID_BYTES = 8192
LINE_BYTES = 4 * 2**20
MESSAGE_BYTES = 2**20
DEPTH = 64
EXPRESSION_PARTS = 5000
AVRO_FIELDS = 100_000
BLANK_BYTES = 2**24
UNPACKED_BYTES = 2**26
"""Of what must be unpacked in one piece, such as an Avro block."""
UNPACKED_RATIO = 200
JOB_FILE_BYTES = 8 * 2**20
SKETCH_BYTES = 2**28
HEADER_BYTES = 2**25
KEYS_FILE_BYTES = 2**26
MARKS = 4096
KEYS = 100_000
KEYS_PER_ID = 10_000
EVENTS_PER_ID = 1_000_000
TABLE_ROWS = 200_000_000
"""Of IDs, keys and windows that one process holds."""
STEPS = 10_000
WINDOWS = 600_000  # More than a year of minutes.
KEYS_TIMES_WINDOWS = 5_000_000
WINDOWS_PER_EVENT = 1000
UNACKNOWLEDGED = 4_000_000
"""Pub/Sub messages in one process."""

"""CSV and its relatives. `reader.py` is the way in."""

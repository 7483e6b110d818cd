"""Files, on this machine or in cloud storage."""

"""Windows, their steps, and whether the input has all of one."""

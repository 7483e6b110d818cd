"""Events as columns: their IDs in one canonical form, their amounts and their keys."""

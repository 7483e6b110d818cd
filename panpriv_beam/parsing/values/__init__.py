"""From raw columns to IDs, times, amounts and keys, whatever their source."""

"""From events to results, with no Beam: a plan, its shards, the store of open windows, and the release."""

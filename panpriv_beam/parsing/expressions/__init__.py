"""SQL on one row: `derive` and `filter`. sqlglot parses it when the job is read, and Arrow evaluates it."""

"""A batch job with a state_dir, which reads only the files that it still needs."""

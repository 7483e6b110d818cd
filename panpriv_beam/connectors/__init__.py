"""Where events come from and where rows go. Each service has a folder."""

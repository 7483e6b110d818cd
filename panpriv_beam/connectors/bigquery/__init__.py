"""BigQuery, through Beam's connector."""

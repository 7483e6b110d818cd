"""Kafka, through Confluent's Python client or through Beam's Java connector."""

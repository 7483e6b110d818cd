"""Reads what earlier releases stored. Nothing here is needed for what this release writes."""

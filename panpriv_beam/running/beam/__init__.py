"""Runs a job on a Beam runner."""

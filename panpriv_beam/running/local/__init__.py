"""Runs a job in this process, without Beam."""

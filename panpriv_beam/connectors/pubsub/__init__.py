"""Pub/Sub: in this process through Google's client, and on Beam through its connector."""

"""Coordinates that follow the data: where a posterior lies, and the frames that whiten it."""

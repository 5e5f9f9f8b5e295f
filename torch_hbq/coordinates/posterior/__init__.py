"""Coordinates that follow a posterior: climbs, modes and frames."""

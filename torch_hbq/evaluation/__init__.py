"""Calling the integrand."""

"""Historian files, validity checks and steady-state detection."""

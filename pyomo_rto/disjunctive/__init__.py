"""Blocks for the discrete decisions of a plant."""

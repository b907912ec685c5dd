"""Significance tests that decide whether a move is worth making."""

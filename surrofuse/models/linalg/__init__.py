"""Bases, whitening and matrix products. There is no statistical model here."""

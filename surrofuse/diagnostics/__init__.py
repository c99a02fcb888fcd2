"""Doubts about a fit: warnings, overlap, and tests of the assumptions."""

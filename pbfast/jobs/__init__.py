"""Whole jobs: their splits, the stream of hashed pieces, and its outputs."""

"""Readers, quality control and the store of observations by day."""

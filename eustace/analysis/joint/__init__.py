"""The mean and the diurnal range in one analysis."""

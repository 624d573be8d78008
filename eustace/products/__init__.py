"""Output grids, NetCDF files, area means and plots."""

"""The components of temperature and of observation error."""

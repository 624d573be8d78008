"""BARCAST (Tingley and Huybers 2010): a Bayesian reconstruction of annual fields from instruments and proxies."""

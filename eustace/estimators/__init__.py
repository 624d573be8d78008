"""Published estimators on the same sparse core."""

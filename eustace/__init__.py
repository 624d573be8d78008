"""Complete daily global maps of air temperature, with uncertainties and ensembles."""

__version__ = "0.1.0"

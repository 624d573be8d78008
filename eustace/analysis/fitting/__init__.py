"""Learning the parameters of the model by marginal likelihood."""

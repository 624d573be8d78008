"""Gaussian Markov random fields: precisions, factors, variances and conditioning."""

"""The daily analysis: backfitting, each day's solve, ensembles and the run folder."""

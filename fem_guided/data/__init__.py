"""Observations: their values, their likelihoods, and the tables that they come in."""

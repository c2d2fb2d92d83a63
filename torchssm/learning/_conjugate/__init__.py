"""Conjugate updates of each model and emission, for Gibbs sampling and variational Bayes."""

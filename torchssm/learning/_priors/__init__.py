"""A model's parameters and priors, in the forms that Bayesian methods need."""

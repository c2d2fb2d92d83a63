"""Linear-Gaussian systems under a hidden Markov switch."""

"""GPs whose hyperparameters and factorisation serve many integrands, the members, at once."""

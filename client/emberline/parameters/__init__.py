"""What a fit's parameters are, and the priors that a config gives them."""

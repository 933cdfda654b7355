"""Chemical equilibrium, condensation and quenching."""

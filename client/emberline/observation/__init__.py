"""From a spectrum to the likelihood of its pixels: rotation, instrument, flux scale and noise."""

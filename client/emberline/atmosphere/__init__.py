"""What an atmosphere is made of: layers, temperature, composition, clouds and continua."""

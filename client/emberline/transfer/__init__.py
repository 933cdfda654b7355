"""From an atmosphere to its spectrum: emission, scattering and transit."""

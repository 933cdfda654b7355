"""Temperature profiles. Any function from pressure (bar) to temperature (K) can stand in for one."""

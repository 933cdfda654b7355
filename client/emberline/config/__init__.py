"""The config file: its schema, reading it, writing a first one, and the demos'."""

"""Engines: the settings of each, and the compiled ones in full."""

"""Errors, files, signals and plug-ins: what every layer needs, with no chemistry in it."""

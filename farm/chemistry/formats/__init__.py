"""Geometry files: a reader for each format, and the writer of extended XYZ."""

"""Elements, units, molecules, their bonds and internal coordinates, and geometry files."""

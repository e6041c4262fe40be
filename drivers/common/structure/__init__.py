"""What is measured on a geometry: coordinates, distances, minima and vibrations."""

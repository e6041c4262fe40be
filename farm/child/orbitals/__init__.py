"""What the SCF programs share: frozen cores, starting orbitals and spin."""

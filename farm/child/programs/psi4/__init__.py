"""The calculator for Psi4, which runs under Psi4's own interpreter."""

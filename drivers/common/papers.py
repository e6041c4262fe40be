"""The papers that the drivers implement."""

ISOTOPES = (
    "O. Marsalek, P.-Y. Chen, R. Dupuis, M. Benoit, M. M\N{LATIN SMALL LETTER E WITH ACUTE}heut, "
    "Z. Ba\N{LATIN SMALL LETTER C WITH CARON}i\N{LATIN SMALL LETTER C WITH ACUTE} and M. E. "
    "Tuckerman, J. Chem. Theory Comput. 10, 1440 (2014): isotope free energies."
)
ZERO_POINT = (
    "G. Czak\N{LATIN SMALL LETTER O WITH ACUTE}, A. L. Kaledin and J. M. Bowman, J. Chem. Phys. "
    "132 (2010), doi:10.1063/1.3417999: trajectories without zero-point leak."
)
PARTITION_RATIOS = (
    "J. Bigeleisen and M. G. Mayer, J. Chem. Phys. 15, 261 (1947): the harmonic beta."
)

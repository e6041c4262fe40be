"""A surface that is learned from energies and gradients: a linear atomic cluster expansion.

After Drautz, Phys. Rev. B 99, 014104 (2019), and Kovacs et al., J. Chem. Theory Comput. 17, 7696
(2021). Each atom sees a density of its neighbours of each element,

    A(element, n, l, m) = sum over those neighbours of R_n(r) Y_lm(direction),

and the energy is a weighted sum, over all atoms, of the products of densities that rotation leaves
unchanged. It is linear in the weights, so Bayesian regression gives them and their uncertainty.
"""

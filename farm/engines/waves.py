"""Ewald's sum over reciprocal space, for four sites at a time.

A wave is h b1 + k b2 + m b3, and those of one h and k make a line. With t_n = b_n . r, a site adds
P exp(i m t3) to a wave's structure factor S, where P = q exp(i (h t1 + k t2)) is the line's own.
The waves m and -m share all their products.
"""

import math

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.kernels.compiled import kernel
from farm.kernels.lanes import LANES, broadcast, load, store, times, times_plus
from farm.kernels.vectors import add_to, dot, row


@kernel
def _phases(basis: Floats, most: int, x: Floats, charges: Floats) -> Floats:
    """cos and sin of each multiple of t: (3, blocks of sites, multiples, 2, LANES).

    Those of the first axis are times the charge. Lanes without a site hold zeros.
    """
    phases = np.zeros((3, -(-len(x) // LANES), most + 1, 2, LANES))
    for axis in range(3):
        for site in range(len(x)):
            turn = dot(row(basis, axis), row(x, site))
            block = site // LANES
            lane = site % LANES
            step = complex(math.cos(turn), math.sin(turn))
            power = complex(1.0 if axis else charges[site], 0.0)
            for n in range(most + 1):
                phases[axis, block, n, 0, lane] = power.real
                phases[axis, block, n, 1, lane] = power.imag
                power *= step
    return phases


@kernel
def reciprocal_space(
    basis: Floats, lines: Integers, factors: Floats, x: Floats, charges: Floats, out: Floats
) -> float:
    """The sum of factor |S|^2, whose gradient is added to `out`. `Ewald` describes the tables."""
    most = max(np.abs(lines).max(), factors.shape[1] - 1)
    phases = _phases(basis, most, x, charges)
    energy = 0.0
    blocks, width = phases.shape[1], 2 * (most + 1)  # the slots of one block
    second = blocks * width
    third = 2 * blocks * width
    of_atom, by_turn = np.empty((blocks, 2, LANES)), np.zeros((blocks, 3, LANES))
    sums = np.empty((4, LANES))
    shares = np.empty((factors.shape[1], 8))
    for line in range(len(lines)):
        h = lines[line, 0]
        k = lines[line, 1]
        length = factors.shape[1]
        while length and factors[line, length - 1, 0] + factors[line, length - 1, 1] == 0:
            length -= 1
        sign = broadcast(-1.0 if k < 0 else 1.0)
        minus = broadcast(-1.0)
        for block in range(blocks):
            one = block * width + 2 * h
            two = second + block * width + 2 * abs(k)
            a = load(phases, one)
            b = load(phases, one + 1)
            c = load(phases, two)
            d = times(sign, load(phases, two + 1))
            store(of_atom, 2 * block, times_plus(a, c, times(minus, times(b, d))))
            store(of_atom, 2 * block + 1, times_plus(a, d, times(b, c)))
        for m in range(length):
            ac = bs = bc = ad = broadcast(0.0)
            for block in range(blocks):
                a = load(of_atom, 2 * block)
                b = load(of_atom, 2 * block + 1)
                at = third + block * width
                cos = load(phases, at + 2 * m)
                sin = load(phases, at + 2 * m + 1)
                ac, bs = times_plus(a, cos, ac), times_plus(b, sin, bs)
                bc, ad = times_plus(b, cos, bc), times_plus(a, sin, ad)
            store(sums, 0, times_plus(minus, bs, ac))
            store(sums, 1, times_plus(broadcast(1.0), ad, bc))
            store(sums, 2, times_plus(broadcast(1.0), bs, ac))
            store(sums, 3, times_plus(minus, ad, bc))
            up = down = 0j  # S of m and of -m
            for lane in range(LANES):
                up += complex(sums[0, lane], sums[1, lane])
                down += complex(sums[2, lane], sums[3, lane])
            left, right = factors[line, m, 0] * up, factors[line, m, 1] * down
            energy += (left * up.conjugate() + right * down.conjugate()).real
            even, odd = 2 * (left + right), 2 * (left - right)
            shares[m, 0] = even.imag
            shares[m, 1] = -odd.real
            shares[m, 2], shares[m, 3] = -even.real, -odd.imag
            shares[m, 4] = m * odd.imag
            shares[m, 5] = -m * even.real
            shares[m, 6], shares[m, 7] = -m * odd.real, -m * even.imag
        for block in range(blocks):
            # What multiplies the two parts of P: in the derivative by its own phase, and by t3.
            p = q = r = s = broadcast(0.0)
            for m in range(length):
                at = third + block * width + 2 * m
                cos = load(phases, at)
                sin = load(phases, at + 1)
                p = times_plus(
                    broadcast(shares[m, 0]), cos, times_plus(broadcast(shares[m, 1]), sin, p)
                )
                q = times_plus(
                    broadcast(shares[m, 2]), cos, times_plus(broadcast(shares[m, 3]), sin, q)
                )
                r = times_plus(
                    broadcast(shares[m, 4]), cos, times_plus(broadcast(shares[m, 5]), sin, r)
                )
                s = times_plus(
                    broadcast(shares[m, 6]), cos, times_plus(broadcast(shares[m, 7]), sin, s)
                )
            a = load(of_atom, 2 * block)
            b = load(of_atom, 2 * block + 1)
            at = 3 * block
            by_own = times_plus(a, p, times(b, q))
            store(by_turn, at, times_plus(broadcast(float(h)), by_own, load(by_turn, at)))
            store(by_turn, at + 1, times_plus(broadcast(float(k)), by_own, load(by_turn, at + 1)))
            store(by_turn, at + 2, times_plus(a, r, times_plus(b, s, load(by_turn, at + 2))))
    for site in range(len(x)):
        for axis in range(3):
            add_to(out, site, by_turn[site // LANES, axis, site % LANES], row(basis, axis))
    return energy

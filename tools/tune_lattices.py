"""Prints the table of hevfast/likelihood/_lattices.py. Saved fits rest on that table, so only add to it.

Each generator is built component by component (Sloan and Reztsov 2002), to minimise the mean square error of a
randomly shifted rule for periodic functions with one derivative.
"""

import numpy as np

DIMENSIONS, POWERS = 24, range(4, 17)
WEIGHT = 0.2  # of each dimension: the lower it is, the less the interactions of many count
MOST_CANDIDATES = 512


def generator(n, rng):
    points = np.arange(n)
    kernel = 1 + WEIGHT * 2 * np.pi**2 * ((points / n) ** 2 - points / n + 1 / 6)
    odd, found, product = np.arange(1, n // 2, 2), [1], kernel
    while len(found) < DIMENSIONS:
        candidates = rng.permutation(odd)[:MOST_CANDIDATES].tolist()
        found.append(min(candidates, key=lambda z: kernel[points * z % n] @ product))
        product = product * kernel[points * found[-1] % n]
    return tuple(found)


if __name__ == "__main__":
    for power in POWERS:
        print(f"    {2**power}: {generator(2**power, np.random.default_rng(power))},")

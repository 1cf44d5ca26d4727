"""Slow, obvious versions of what the library computes. Nothing here imports it."""

from fractions import Fraction
from functools import cache
from itertools import accumulate, combinations
from math import comb

import networkx as nx
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def pair_counts(labels, in_bag):
    labels, in_bag = np.asarray(labels).tolist(), np.asarray(in_bag).tolist()
    n = len(labels[0])
    together, present = np.zeros((2, n, n), int)
    for i in range(n):
        for j in range(n):
            same = both = 0
            for row, drawn in zip(labels, in_bag, strict=True):
                if drawn[i] and drawn[j]:
                    both += 1
                    same += row[i] == row[j] != -1
            together[i, j], present[i, j] = same, both
    return together, present


def broadcast_pair_counts(labels, in_bag):
    """For cases too large for the triple loop."""
    together, present = np.zeros((2, labels.shape[1], labels.shape[1]), int)
    for row, drawn in zip(labels, in_bag, strict=True):
        both = drawn[:, None] & drawn
        present += both
        together += both & (row[:, None] == row) & (row >= 0)
    return together, present


def is_linked(together, present, n_items, alpha, confidence=None, n_pairs=None):
    chance = 1 - Fraction(str(alpha))
    if confidence is None:
        return (together + Fraction(1, n_items)) / (present + 1) >= chance
    return upper_tails(present, chance)[together] <= (1 - Fraction(str(confidence))) / n_pairs


@cache
def upper_tails(trials, chance):
    """Exactly, the chance of at least 0, 1, ... successes."""
    terms = [comb(trials, s) * chance**s * (1 - chance) ** (trials - s) for s in range(trials + 1)]
    return [*reversed([*accumulate(reversed(terms))]), 0]


def link_matrix(labels, in_bag, reference, alpha, confidence=None):
    together, present = broadcast_pair_counts(labels, in_bag)
    n_pairs = max(1, sum(comb(int(size), 2) for size in np.bincount(reference[reference >= 0])))
    cases, which = np.unique([together.ravel(), present.ravel()], axis=1, return_inverse=True)
    answers = [
        is_linked(t, p, len(reference), alpha, confidence, n_pairs) for t, p in cases.T.tolist()
    ]
    return np.array(answers)[which.ravel()].reshape(together.shape) | np.eye(
        len(reference), dtype=bool
    )


def clique_size_networkx(linked):
    graph = nx.from_numpy_array(linked & ~np.eye(len(linked), dtype=bool))
    return nx.max_weight_clique(graph, weight=None)[1]


def clique_size_milp(linked):
    n = len(linked)
    conflicts = [pair for pair in combinations(range(n), 2) if not linked[pair]]
    if not conflicts:
        return n
    rows = np.zeros((len(conflicts), n))
    np.put_along_axis(rows, np.array(conflicts), 1, axis=1)
    constraint = LinearConstraint(rows, ub=1)
    return round(-milp(-np.ones(n), constraints=constraint, integrality=1, bounds=Bounds(0, 1)).fun)


def is_clique(linked, members):
    return all(linked[pair] for pair in combinations(members, 2))


def inertia(X, labels, counts):
    """The weighted sum of squares about each cluster's mean."""
    total = 0.0
    for cluster in np.unique(labels[counts > 0]):
        rows, weights = X[labels == cluster], counts[labels == cluster]
        total += weights @ np.square(rows - np.average(rows, axis=0, weights=weights)).sum(axis=1)
    return total


def greedy_matching(table):
    """Oehlschlägel's heuristic in fractions. Counts decide if no term does, and the first wins a tie."""
    rows, cols, matched = list(range(len(table))), list(range(len(table))), {}
    while rows:
        cells, terms = [(row, col) for row in rows for col in cols], {}
        total = int(table[np.ix_(rows, cols)].sum())
        for row, col in cells:
            expected = Fraction(int(table[row, cols].sum() * table[rows, col].sum()), total or 1)
            excess = int(table[row, col]) - expected
            terms[row, col] = excess * abs(excess) / (expected or 1)
        row, col = max(cells, key=terms.get if any(terms.values()) else table.__getitem__)
        matched[row] = col
        rows.remove(row)
        cols.remove(col)
    return [matched[row] for row in range(len(table))]

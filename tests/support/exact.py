"""The Kalman update in 120 digits, and how far the rounding of its inputs moves it.

`jaxenkf.reference` cannot serve here, since it has only the digits of the code under test.
"""

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 120


def exact(array):
    return np.vectorize(mp.mpf, otypes=[object])(np.asarray(array, float))


def rounded(array):
    return np.asarray(array).astype(float)


def power(matrix, exponent):
    values, vectors = mp.eigsy(mp.matrix(matrix.tolist()))
    vectors = np.array(vectors.tolist())
    return (vectors * np.array([value**exponent for value in values])) @ vectors.T


def inverse(matrix):
    return np.array(mp.inverse(mp.matrix(matrix.tolist())).tolist())


def gain(anomalies, predicted, innovation, weights=(1, 1)):
    """The gain `(p, d)` and the misfit, with the tapers among observations and to the state."""
    n = len(anomalies) - 1
    total = exact(np.eye(len(innovation))) + weights[0] * (predicted.T @ predicted) / n
    solved, determinant = inverse(total), mp.det(mp.matrix(total.tolist()))
    misfit = innovation @ solved @ innovation + mp.log(determinant)
    return solved @ (weights[1] * (predicted.T @ anomalies)) / n, misfit


def half_gain_update(anomalies, predicted, innovation, weights=(1, 1)):
    matrix, misfit = gain(anomalies, predicted, innovation, weights)
    return anomalies + (innovation - predicted / 2) @ matrix, misfit


def transform_update(anomalies, predicted, innovation):
    matrix, misfit = gain(anomalies, predicted, innovation)
    gram = exact(np.eye(len(anomalies))) + predicted @ predicted.T / (len(anomalies) - 1)
    return innovation @ matrix + power(gram, mp.mpf(-0.5)) @ anomalies, misfit


def with_allowance(function, inputs, eps, rng, trials=3):
    """Exact results, and their largest change as the inputs move by `eps` of their columns."""
    results = function(*map(exact, inputs))
    allowances = [eps * np.abs(rounded(result)) for result in results]
    for _ in range(trials):
        sizes = [np.abs(x).max(axis=0) if x.ndim == 2 else np.abs(x) for x in inputs]
        moved = [
            exact(x) + exact(eps * size * rng.normal(size=x.shape))
            for x, size in zip(inputs, sizes, strict=True)
        ]
        changes = [np.abs(rounded(a - b)) for a, b in zip(function(*moved), results, strict=True)]
        allowances = list(map(np.maximum, allowances, changes))
    return list(map(rounded, results)), allowances

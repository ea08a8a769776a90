"""The paper's formulas in plain NumPy, with members as columns, as it writes them."""

import numpy as np
from scipy.linalg import sqrtm


def _columns(function, ensemble):
    return np.stack([function(member) for member in ensemble.T], axis=1)


def _anomalies(ensemble):
    return ensemble - ensemble.mean(axis=1, keepdims=True)


def _forecast(name, X, f, Q_root, h, dW):
    if name != "modified":
        return X + h * _columns(f, X) + Q_root @ dW
    return (
        X
        + h * _columns(f, X)
        + h / 2 * Q_root @ Q_root.T @ np.linalg.solve(np.cov(X), _anomalies(X))
    )


def _innovations(name, gX, C, h, dY, dV):
    if name == "classical":
        return dY[:, None] + np.linalg.cholesky(C) @ dV - h * gX
    if name == "unperturbed":
        return dY[:, None] - h * gX
    return dY[:, None] - h / 2 * (gX + gX.mean(axis=1, keepdims=True))


def model_root(Q):
    """The root of `Q` that the package draws with. Any root gives the same law."""
    scale = np.sqrt(np.diag(Q))
    return scale[:, None] * sqrtm(Q / np.outer(scale, scale))


def discrete_step(name, X, f, g, Q, C, h, dY, dW, dV):
    """Algorithms 3.1 and 3.2, and the filters of Remark 4.3 and the outlook."""
    Xf = _forecast(name, X, f, model_root(Q), h, dW)
    gX, n = _columns(g, Xf), X.shape[1] - 1
    E, G = _anomalies(Xf), _anomalies(gX)
    K = E @ G.T / n @ np.linalg.inv(C + h / n * G @ G.T)
    return Xf + K @ _innovations(name, gX, C, h, dY, dV)


def limit_step(name, X, f, g, Q, C, h, dY, dW, dV):
    """An Euler–Maruyama step of the ensemble Kalman–Bucy equations."""
    gX = _columns(g, X)
    K = _anomalies(X) @ _anomalies(gX).T / (X.shape[1] - 1) @ np.linalg.inv(C)
    return _forecast(name, X, f, model_root(Q), h, dW) + K @ _innovations(name, gX, C, h, dY, dV)


def kalman_update(mean, cov, H, R, y):
    """The mean, covariance and log-likelihood after one linear observation."""
    S, innovation = H @ cov @ H.T + R, y - H @ mean
    K = cov @ H.T @ np.linalg.inv(S)
    misfit = innovation @ np.linalg.solve(S, innovation) + np.linalg.slogdet(2 * np.pi * S)[1]
    return mean + K @ innovation, cov - K @ H @ cov, -misfit / 2


def gaspari_cohn(r):
    """Equation 4.10 of Gaspari and Cohn (1999), as printed."""
    s = np.maximum(r, 1e-300)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * s)
    return np.where(r <= 1, inner, np.where(r < 2, outer, 0))

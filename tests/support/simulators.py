"""Simulators in plain Python. A worker process imports this, so it must not import JAX."""

import os
import subprocess
import sys

import numpy as np


def decay(t0, t1, x, rng):
    return np.exp(t0 - t1) * x + 0.1 * rng.normal(size=x.shape)


def refuses_positive(t0, t1, x, rng):
    if x[0] > 0:
        raise ArithmeticError("the solver gave up")
    return x


def dies(t0, t1, x, rng):
    os._exit(1)


def halved_by_a_program(t0, t1, x, rng):
    code = "import sys; x = float(input()); sys.exit('too large') if x > 5 else print(x / 2)"
    command = [sys.executable, "-S", "-c", code]
    done = subprocess.run(command, input=f"{x[0]:.17g}", capture_output=True, text=True, check=True)
    return [float(done.stdout)]


def line(x):
    if x[0] > 1:
        raise ArithmeticError("the solver gave up")
    return x[0] + x[1] * np.arange(3.0)

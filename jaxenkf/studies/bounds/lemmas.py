"""The bounds of the paper's Lemma 5.1 and appendices, as logarithms, since some overflow."""

import jax.numpy as jnp
from jaxtyping import Array

from ..rates.constants import Constants, Spectra

Real = Array | float


def _log_growth(rate: Real, time: Real) -> Array:
    """`log ∫₀ᵗ exp(rate · s) ds`."""
    size = jnp.abs(rate) * time
    shortfall = jnp.where(size > 0, -jnp.expm1(-size) / jnp.where(size > 0, size, 1), 1)
    return jnp.maximum(rate * time, 0) + jnp.log(time * shortfall)


def _log_gronwall(start: Real, source: Real, rate: Real, time: Real) -> Array:
    """The solution of `v′ = rate · v + source`."""
    return jnp.logaddexp(jnp.log(start) + rate * time, jnp.log(source) + _log_growth(rate, time))


class Lemmas:
    def __init__(self, constants: Constants, spectra: Spectra, members: int) -> None:
        self.f, self.one_sided = constants.drift_lipschitz, constants.one_sided
        self.g = constants.observation_lipschitz
        self.q, self.c = spectra
        # 4 ‖g‖²_∞ M / (M − 1), which bounds the spread of the predicted observations.
        self.predicted = 4 * constants.observation_bound**2 * members / (members - 1)

    def gain(self, spread: Array) -> Array:
        """Lemma 5.1 on `‖K‖²`, of the filter or its limit."""
        return jnp.log(self.predicted * spread / self.c[0] ** 2)

    def gain_gap(
        self, step: Array, forecast_spread: Array, spread: Array, distance: Array
    ) -> Array:
        """Lemma 5.1 on `‖Kₖ − Kₜ‖²`. `distance` is `Σ ‖Xᶠ − Xₜ‖² / (M − 1)`."""
        from_step = (step * self.predicted * self.g * forecast_spread / self.c[0]) ** 2 / 2
        from_paths = (self.predicted + self.g**2 * spread) * distance
        return jnp.log(16 * (from_step + from_paths) / self.c[0] ** 2)

    def limit_spread(self, start: Array, time: Real) -> Array:
        """Appendix A on `𝒱ₜ`: along paths if modified, in the mean if classical."""
        return _log_gronwall(start, jnp.sum(self.q), 2 * self.one_sided, time)

    def limit_eigenvalue(self, start: Array, start_spread: Array, time: Array) -> Array:
        """Lemma A.4 on `λ_min(Pₜ)`, from below, with the `ε` that halves `λ_min(Q)`."""
        most = jnp.exp(jnp.max(self.limit_spread(start_spread, time)))
        decay = (8 * self.f**2 / self.q[0] + self.g**2 / self.c[0]) * most
        return _log_gronwall(start, self.q[0] / 2, -decay, time)

    def classical_spread(self, start: Array, time: Array) -> Array:
        """Lemma B.1 on `E 𝒱ᵃ`, with its constants at `h = 1`."""
        gain, drift = self.predicted / self.c[0] ** 2, 2 * self.one_sided + 4 * self.f**2
        rate = (1 + drift + self.f**2 + 4 * self.predicted * gain * (2 + drift + self.f**2)
                + 2 * self.c[-1] * gain * (1 + drift))  # fmt: skip
        source = self.q[-1] * (3 + 12 * self.predicted * gain + 2 * self.c[-1] * gain)
        return rate * time + jnp.log(start + time * source)

    def modified_spread(self, start: Real, least: Array, step: Array, time: Array) -> Array:
        """Lemma B.2 on `𝒱ᵃ`, given the path's `least` eigenvalue. The paper has `start = 0`."""
        d = least / step
        rate = step * ((self.predicted / self.c[0]) ** 2 + 4 * self.f**2) + 2 * self.one_sided
        rate += self.f * self.q[-1] / d
        source = jnp.sum(self.q) + jnp.sum(self.q**2) / (4 * d)
        # The paper's sum over steps, as a geometric series.
        series = rate * step + _log_growth(rate, time) - _log_growth(rate, step) + jnp.log(step)
        return jnp.logaddexp(jnp.log(start) + rate * time, jnp.log(source) + series)

"""Topological freezing in two-dimensional U(1): HMC and the heatbath against a flow, on 16^2.

python examples/topological_freezing.py [BETA] [STEPS]

The flow is a layer of our own. It uses the fact that in two dimensions all plaquettes but one are
independent, so it shows what direct sampling does to topology, and not what is possible in four.
"""

import sys
import time
from dataclasses import dataclass

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import optax

import lqflow

L = 16


@dataclass(frozen=True)
class PlaquetteSpline(lqflow.Layer):
    """Maps the angle of each plaquette by one spline. The last plaquette takes up the change."""

    bins: int = 48

    def init(self, key: jax.Array) -> jax.Array:
        return jnp.zeros(())

    def forward(self, params: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._move(distrax.Inverse(self._cumulative(params)), u)

    def inverse(self, params: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._move(self._cumulative(params), u)

    def _cumulative(self, kappa: jax.Array) -> distrax.Bijector:
        """Makes the density exp(κ cos θ) flat.

        Free knots would learn too thin a tail, which training hardly visits. One rare large weight
        from there holds an independence chain for thousands of steps.
        """
        log_density = kappa * jnp.cos(jnp.linspace(-np.pi, np.pi, 2 * self.bins + 1))
        heights = log_density[1::2]
        slopes = jnp.exp(log_density[::2]) / jnp.exp(heights).mean()
        before_softplus = jnp.log(jnp.expm1(slopes) / np.expm1(1))
        knots = jnp.concatenate([jnp.zeros(self.bins), heights, before_softplus])
        return distrax.RationalQuadraticSpline(knots, -np.pi, np.pi, "circular", 1e-12, 1e-12)

    def _move(self, spline: distrax.Bijector, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        angles = jnp.angle(lqflow.wilson_line(u, (1, 2, -1, -2))[..., 0, 0])
        new, log_slopes = spline.forward_and_log_det(angles)
        change = new - angles
        # Links along x carry each change to the last row, and its links along t to the last site.
        along_x = change - change.cumsum(-1)
        columns = change.sum(-1)
        along_t = jnp.zeros_like(change).at[..., -1].set(columns.cumsum(-1) - columns)
        turns = jnp.exp(1j * jnp.stack([along_x, along_t], -1))[..., None, None]
        return turns * u, log_slopes.sum((-2, -1)) - log_slopes[..., -1, -1]


def exact_susceptibility(beta: float) -> float:
    """<Q^2> / V, from P(Q) = ∫ dν cos(2πνQ) f(ν)^V with f the Fourier transform of exp(β cos θ)."""
    theta, nu, q = np.linspace(-np.pi, np.pi, 2001), np.linspace(-2, 2, 2001), np.arange(-30, 31)
    f = np.trapezoid(np.cos(np.outer(nu, theta)) * np.exp(beta * np.cos(theta)))
    p = np.cos(2 * np.pi * np.outer(q, nu)) @ (f / f.max()) ** L**2
    return p @ q**2 / p.sum() / L**2


def charges(
    key: jax.Array, kernel: lqflow.Kernel, u: jax.Array, steps: int
) -> tuple[np.ndarray, float]:
    """The charge after each step of a chain, and the seconds per step."""

    def step(state: lqflow.KernelState, key: jax.Array) -> tuple[lqflow.KernelState, jax.Array]:
        state, _ = kernel.step(key, state)
        return state, lqflow.topological_charge(state.u)

    def chain(key: jax.Array) -> jax.Array:
        return jax.lax.scan(step, kernel.init(u), jax.random.split(key, steps))[1]

    compiled, start = jax.jit(chain).lower(key).compile(), time.perf_counter()
    history = np.asarray(compiled(key))
    return history, (time.perf_counter() - start) / steps


def main(beta: float = 5.0, steps: float = 100_000) -> None:
    jax.config.update("jax_enable_x64", True)
    key, flow, action = jax.random.key(0), PlaquetteSpline(), lqflow.Wilson(beta)
    model = lqflow.Model(flow, flow.init(key), lqflow.Haar("u1"), action, (L, L))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 500), b2=0.95)
    model, _ = lqflow.train(key, model, optimizer, steps=500, precision="double")

    heatbath = lqflow.Heatbath("u1", beta, updates=1)
    (u,) = next(iter(lqflow.Stream(key, model, n=1))).u
    kernels = {
        "HMC": lqflow.HMC(action, steps=5, length=1.0),
        "heatbath": heatbath,
        "flow": lqflow.IndependenceMetropolis(model),
    }
    print(f"β = {beta:g}: the exact susceptibility is {exact_susceptibility(beta):.6f}")
    for name, kernel in kernels.items():
        q, seconds = charges(key, kernel, u, int(steps))
        q = q[len(q) // 20 :]
        tau, chi = lqflow.estimate(q, chains=1).tau_int, lqflow.estimate(q**2 / L**2, chains=1)
        error = tau * np.sqrt(2 * (6 * tau + 1) / len(q))
        print(
            f"{name:9} χ = {chi}   τ_int(Q) = {lqflow.Estimate(tau, error)} steps, "
            f"{lqflow.Estimate(1e3 * tau * seconds, 1e3 * error * seconds)} ms"
            + ("   frozen: no figure holds" if np.count_nonzero(np.diff(q)) < 20 else "")
        )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

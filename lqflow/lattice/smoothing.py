"""Stout and APE smearing, and the Wilson flow, which move all links at once."""

import functools
import math
import operator
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lqflow.errors import InputError
from lqflow.groups.group import project_to_group
from lqflow.kernels.carried import Carried, as_carried, as_field
from lqflow.kernels.gradient_flow import gradient_flow
from lqflow.kernels.sites import may_be_split
from lqflow.lattice.couplings import Couplings, Terms, add_staples
from lqflow.lattice.defects import on_boundary
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.link_axes import check_link_axes
from lqflow.lattice.observables import clover_energy
from lqflow.lattice.sites import all_sites
from lqflow.runtime.explicit_axes import on_any_mesh

StapleWeights = Float[np.ndarray, "d d"]
"""Entry μ, ν is the weight of the staples that go round a link of direction μ along ν."""

# The third-order scheme is stable while the step times the fastest rate is below 2.51.
_STABLE = 2.0
_MOST_STEPS = 10**7


def _staples(u: Field, c1: float, open_time: bool, rho: StapleWeights | None = None) -> list[Terms]:
    """The staples that move the links of each direction."""
    lattice = lattice_of(u)
    sites = all_sites(u)
    couplings = Couplings.of(u.shape[-1], c1, open_time)  # β = N gives each staple the weight 1
    each_direction = []
    for mu in range(len(lattice)):
        terms = couplings.staples(u, sites, mu)
        if rho is not None:
            sideways = [abs(line.path[0]) - 1 for line in terms.lines]
            weights = jnp.asarray(rho[mu, sideways, None], terms.factor.dtype)
            terms = terms._replace(weights=weights * terms.all_weights())
        if open_time and mu < len(lattice) - 1:
            # As in openQCD: a spatial link on the boundary stands for half as much volume as
            # others do, so its force counts twice (its file wflow.c).
            doubled = jnp.where(on_boundary(sites, lattice), 2 * terms.weights, terms.weights)
            terms = terms._replace(weights=doubled)
        each_direction.append(terms)
    return each_direction


def _moved(u: Field, staples: list[Terms], stages: list[tuple[float, float]], steps: int) -> Field:
    """`gradient_flow` along these staples."""
    factor = staples[0].factor
    numbers = jnp.array([[a, b * factor] for a, b in stages], factor.dtype)
    weights = jnp.concatenate([each.weights for each in staples])
    return gradient_flow(u, [each.lines for each in staples], weights, numbers, steps)


@on_any_mesh
def stout_smear(u: Field, rho: ArrayLike, steps: int = 1, *, open_time: bool = False) -> Field:
    """`steps` times U -> exp(ρ Z) U, with Z the part in the algebra of (Σ staples) U†.

    `rho` is one number, one for the links of each direction, or Morningstar and Peardon's matrix,
    in which `rho[μ][ν]` weighs the staples along ν of the links in direction μ. In a list, 0 leaves
    a direction out of the staples too, so `(0.1, 0.1, 0.1, 0)` smears each time slice by itself.
    `open_time` treats the boundary as `wilson_flow` does.
    """
    check_link_axes(u)
    weights = _checked_rho(rho, len(lattice_of(u)))
    u = jnp.asarray(u)
    if weights.ndim == 0:
        return _moved(u, _staples(u, 0, open_time), [(0, float(weights))], _checked_steps(steps))
    return _moved(u, _staples(u, 0, open_time, weights), [(0, 1)], _checked_steps(steps))


@on_any_mesh
def ape_smear(u: Field, alpha: ArrayLike, steps: int = 1, *, open_time: bool = False) -> Field:
    """`steps` times U -> `project_to_group`((1 - α) U + α C), with C the mean of its staples.

    `alpha` is one number, or one for the links of each direction. In a list, 0 leaves a direction
    out of the staples too, so `(0.5, 0.5, 0.5, 0)` smears each time slice by itself. With
    `open_time`, the staples at the boundary have the weights of `stout_smear`.
    """
    check_link_axes(u)
    dims = len(lattice_of(u))
    if np.ndim(_checked_rho(alpha, dims, "alpha")) and np.ndim(alpha) == 2:
        raise InputError(f"alpha is one number, or a list of {dims}, and no matrix")
    alphas = np.broadcast_to(np.asarray(alpha, float), dims)
    sideways = int(np.count_nonzero(alphas)) - 1
    if sideways == 0:
        raise InputError("a staple needs two directions, and this alpha smears only one")
    weights = np.outer(alphas, alphas != 0) / (2 * max(sideways, 1))
    kept = (1 - alphas[:, None, None]).astype(u.real.dtype)
    moves = np.broadcast_to(alphas != 0, (u.shape[-4], dims)).copy()
    moves[-1, -1] &= not open_time

    def step(_: Array, u: Field) -> Field:
        factor, sums = add_staples(u, _staples(u, 0, open_time, weights))
        return jnp.where(moves[..., None, None], project_to_group(kept * u + factor * sums), u)

    return jax.lax.fori_loop(0, _checked_steps(steps), step, jnp.asarray(u))


def _checked_rho(
    rho: ArrayLike, dims: int, name: str = "rho"
) -> Float[np.ndarray, ""] | StapleWeights:
    """One number as it is, and anything else as a matrix."""
    mistake = InputError(
        f"{name} is a finite real number, a list of {dims} such numbers, or a {dims}x{dims} matrix "
        f"of them, not {rho!r}"
    )
    try:
        weights = np.asarray(rho)
    except jax.errors.TracerArrayConversionError:
        raise InputError(f"{name} cannot be traced: give Python or NumPy numbers") from None
    except ValueError:  # rows of different lengths
        raise mistake from None
    is_real = weights.dtype.kind in "iuf"
    has_shape = weights.shape in ((), (dims,), (dims, dims))
    if not (is_real and has_shape and np.isfinite(weights).all()):
        raise mistake
    if weights.ndim == 1:
        return np.outer(weights, weights != 0)
    return weights


def _checked_steps(steps: int) -> int:
    mistake = InputError(f"smearing takes a whole number of steps, 0 or more, not {steps!r}")
    try:
        count = operator.index(steps)
    except TypeError:
        raise mistake from None
    if count < 0:
        raise mistake
    return count


class WilsonFlow(NamedTuple):
    """The flowed field, and the clover energy at each of `times`, which start at 0."""

    u: Field
    times: Float[Array, " times"]
    energy: Float[Array, "... times"]


@on_any_mesh
def wilson_flow(
    u: Field, time: float, step: float = 0.02, c1: float = 0.0, *, open_time: bool = False
) -> WilsonFlow:
    """Integrate dU/dt = Z U with Lüscher's third-order Runge-Kutta scheme.

    The steps are equal, and at most `step`. A step that could be unstable is shortened, with a
    warning. `c1 = -1/12` gives the Symanzik flow.

    With `open_time` the flow is openQCD's: it follows the open action, with twice the force on the
    spatial links of the first and last time slice. The energy is then measured away from those.
    """
    dims = len(lattice_of(u))
    if not (0 < time < math.inf and 0 < step < math.inf and math.isfinite(c1)):
        raise InputError(f"a flow needs a positive time and step, not {time} and {step}")
    fastest_rate = 4 * dims * max(abs(1 - 8 * c1), 1)
    longest_stable = _STABLE / fastest_rate
    longest = min(step, longest_stable)
    if time / longest > _MOST_STEPS:
        raise InputError(
            f"the flow time {time:g} is too long: it would take more than {_MOST_STEPS:,} steps "
            f"of {longest:g}"
        )
    if min(step, time) > longest_stable:
        message = (
            f"a flow step of {step:g} can be unstable, so steps of at most {longest_stable:.3g} "
            "are taken"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    count = math.ceil(time / longest * (1 - 1e-12))  # rounding must not add a step
    check_link_axes(u)
    return _flow(jnp.asarray(u), time / count, count, c1, open_time)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _flow(u: Field, step: float, count: int, c1: float, open_time: bool) -> WilsonFlow:
    energy_of = functools.partial(clover_energy, open_time=open_time)
    # Each stage of the scheme is X <- a X + b step Z and then U <- exp(X) U. These are a and b.
    stages = [(0, step / 4), (-17 / 9, step * 8 / 9), (-1, step * 3 / 4)]

    site_shape, time_first = u.shape[:-3], may_be_split(u)

    def advance(carried: Carried, _: None) -> tuple[Carried, Array]:
        u = as_field(carried, site_shape, time_first)
        u = _moved(u, _staples(u, c1, open_time), stages, 1)
        return as_carried(u, time_first), energy_of(u)

    carried, later_energies = jax.lax.scan(advance, as_carried(u, time_first), length=count)
    end = as_field(carried, site_shape, time_first)
    energies = jnp.concatenate([energy_of(u)[None], later_energies])
    times = step * jnp.arange(count + 1, dtype=energies.dtype)
    return WilsonFlow(end, times, jnp.moveaxis(energies, 0, -1))

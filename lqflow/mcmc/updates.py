"""Updates for any action: the heatbath where there is one, and HMC in its place elsewhere."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.groups.group import Group
from lqflow.lattice.action import Action, ActionSum, action_value, couplings_of, terms_of
from lqflow.lattice.defects import Region
from lqflow.lattice.derivatives import field_gradient
from lqflow.lattice.extents import Lattice
from lqflow.lattice.geometry import Field, lattice_of, unit_field
from lqflow.lattice.interpolation import Interpolation
from lqflow.mcmc.heatbath import Sweeps
from lqflow.mcmc.hmc import HMC, MOST_STEPS
from lqflow.mcmc.kernel import Kernel, KernelInfo, KernelState, Scalar, run
from lqflow.runtime import devices, planning
from lqflow.runtime.identity import snapshot
from lqflow.runtime.memory import Program
from lqflow.runtime.tracing import outside_any_trace

_TRIAL_TRAJECTORIES = 40
_MOST_TRIALS_KEPT = 32
_trials: dict[Hashable, int] = {}


def updating_kernel(
    action: Action,
    updates: int,
    overrelaxation: int,
    region: Region | None = None,
    hmc_steps: int | None = None,
) -> Kernel:
    """A kernel whose step is so many `updates` of all links, or of those in a `region`.

    Under HMC an update is one trajectory. Without `hmc_steps`, its thermalising steps tune it.
    """
    if couplings_of(action) is not None:
        return Sweeps(action, updates, overrelaxation, region)
    return _Trajectories(action, hmc_steps, count=updates, region=region)


@dataclass(frozen=True)
class _Trajectories(HMC):
    """HMC whose step is `count` trajectories, in which only the links of a `region` move."""

    count: int = 1
    region: Region | None = None

    def check_lattice(self, lattice: Lattice) -> None:
        if self.region and len(self.region.extents) != len(lattice):
            raise InputError(
                f"{self.region} is no region of a lattice of {len(lattice)} dimensions"
            )

    def thermalising_step(
        self, key: PRNGKeyArray, state: KernelState, eager: Array
    ) -> tuple[KernelState, KernelInfo]:
        def one(state: KernelState, key: PRNGKeyArray) -> tuple[KernelState, KernelInfo]:
            state, info = HMC.thermalising_step(self, key, state, eager)
            tuned = self.tuned_state(state, info).memory
            memory = jax.tree.map(lambda a, b: jnp.where(eager, a, b), tuned, state.memory)
            return state._replace(memory=memory), info

        state, info = jax.lax.scan(one, state, jax.random.split(key, self.count))
        zero = jnp.zeros_like(state.log_weight)
        return state, KernelInfo(info.accepted.any(), info.log_ratio.sum(), zero)

    def _confined(self, x: Field) -> Field:
        if self.region is None:
            return x
        lattice = lattice_of(x)
        axes = zip(self.region.origin, self.region.extents, lattice, strict=True)
        coordinates = [(low + np.arange(extent)) % whole for low, extent, whole in axes]
        inside = np.zeros((*lattice, 1, 1, 1), bool)
        inside[np.ix_(*coordinates)] = True
        return jnp.where(inside, x, 0)


def trial_hmc_steps(actions: Interpolation, lattice: Lattice, n: int, dtype: np.dtype) -> int:
    """The steps that a trajectory needs at both ends, from a short thermalisation at each.

    A stochastic flow cannot tune on its own fields, since its weights hold only for fixed kernels.
    """
    key = snapshot((actions.first, actions.last)), lattice, n, dtype, planning.platform()
    if key not in _trials:
        if len(_trials) >= _MOST_TRIALS_KEPT:
            _trials.clear()
        _trials[key] = outside_any_trace(lambda: _trial(actions, lattice, n, dtype))
    return _trials[key]


def check_open_defect(action: Action, size: int, lattice: Lattice, n: int, dtype: np.dtype) -> None:
    """Refuse an action whose force is not finite where links are zero, as that of a phase is."""

    # A term that takes no part in the defect, as quarks do not, may be dear to evaluate.
    weakened = ActionSum([term for term in terms_of(action) if term.with_defect(size) is not term])

    def is_finite() -> Array:
        group = Group("u1" if n == 1 else f"su{n}")
        u = group.haar(jax.random.key(0), (*lattice, len(lattice)), dtype)
        opened = weakened.with_defect(size)
        return jnp.isfinite(action_value(opened, u)) & jnp.isfinite(field_gradient(opened, u)).all()

    def run_check() -> bool:
        with jax.enable_x64(dtype == np.complex128):
            return bool(devices.run_on_one(is_finite, (), Program("testing the action", 1, dtype)))

    if not weakened.terms:
        raise InputError(f"no term of {action} takes part in a defect: add a gauge action")
    if couplings_of(weakened) is None and not outside_any_trace(run_check):
        raise InputError(
            f"{action} or its force is not finite at an open defect, whose links are multiplied "
            "by 0. Make it an lqflow.Action with a method `with_defect` that weakens its own terms"
        )


def _trial(actions: Interpolation, lattice: Lattice, n: int, dtype: np.dtype) -> int:
    def tuned_size(fraction: Scalar) -> Scalar:
        kernel = HMC(actions.at(fraction), steps=None)
        state = kernel.init(unit_field(lattice, n, dtype))
        steps = _TRIAL_TRAJECTORIES
        state, _ = run(kernel, jax.random.key(0), state, steps, inexact_steps=steps // 2, tune=True)
        return state.memory.size

    with jax.enable_x64(dtype == np.complex128):
        ends = np.array([0, 1], np.finfo(dtype).dtype)
        program = Program("tuning HMC", 1, dtype)
        sizes = devices.run_on_one(lambda ends: jax.lax.map(tuned_size, ends), (ends,), program)
        size = float(sizes.min())
    steps = math.ceil(1 / size)
    if steps >= MOST_STEPS * 0.9:
        raise InputError(
            f"HMC accepts too little even with {MOST_STEPS} steps, on the way from {actions.first} "
            f"to {actions.last}: try them with lqflow.testing.check_action, or give `hmc_steps`"
        )
    return steps

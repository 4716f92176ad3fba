"""Solves of the Dirac equation, by conjugate gradients on M M† X = b. Then M⁻¹ b = M† X."""

import functools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from lqflow.errors import InputError
from lqflow.kernels import dispatch
from lqflow.quarks.checkerboard import HalfSpinor, Halves
from lqflow.quarks.conjugate_gradients import Operator, Vector, conjugate_gradients
from lqflow.quarks.even_odd import Schur
from lqflow.quarks.gamma import times_gamma5
from lqflow.quarks.native import NativeSchur

OperatorOf = Callable[[Schur], Operator]

# By the bits of a real number.
_TOLERANCES = {64: 1e-10, 32: 1e-6}
_FORCE_TOLERANCES = {64: 1e-8, 32: 1e-5}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Solver:
    """When a solve of the Dirac equation stops, and in which precision it iterates.

    `tolerance` is the relative residual of the even-odd system: by default 1e-10 in double
    precision and 1e-6 in single. The forces of HMC have `force_tolerance`, by default 1e-8 and
    1e-5. Where the operator is so nearly singular that rounding forbids those, a solve stops at
    the rounding error, if that is below 1e-3. A solve that gets no further within `max_iterations`
    has failed. With `mixed`, a solve in double precision iterates in single.
    """

    tolerance: float | None = None
    force_tolerance: float | None = None
    max_iterations: int = 10_000
    mixed: bool = True

    def __post_init__(self) -> None:
        for tolerance in self.tolerance, self.force_tolerance:
            is_sound = isinstance(tolerance, numbers.Real) and 0 < float(tolerance) < 1
            if tolerance is not None and not is_sound:
                raise InputError(f"a solver's tolerance lies between 0 and 1, not {tolerance!r}")
        if not isinstance(self.max_iterations, numbers.Integral) or self.max_iterations < 1:
            raise InputError(f"max_iterations is 1 or more, not {self.max_iterations!r}")


class Solution(NamedTuple):
    """The solution of a solve, the iterations that it took, and its relative residual.

    If the solve has failed, the whole `spinor` is NaN.
    """

    spinor: Complex[Array, "..."]
    iterations: Int[Array, "..."]
    residual: Float[Array, "..."]


def solve_dirac(m: Schur, source: Halves, solver: Solver) -> tuple[Halves, Solution]:
    """D⁻¹ `source`, and the solve on the even sites that led to it."""
    found = solve_schur(m, m.reduced_source(source), solver)
    return (found.spinor, m.odd_solution(source, found.spinor)), found


def solve_schur(m: Schur, b: HalfSpinor, solver: Solver, for_force: bool = False) -> Solution:
    """M⁻¹ b. Its derivative follows from M x = b, and costs one more solve."""

    def solve(m: Schur, b: HalfSpinor) -> tuple[HalfSpinor, tuple[Array, Array]]:
        _, found = solve_normal(m, b, solver, for_force)
        return found.spinor, (found.iterations, found.residual)

    def solve_transposed(b: HalfSpinor) -> tuple[HalfSpinor, tuple[Array, Array]]:
        x, counts = solve(m.with_opposite_twist(), times_gamma5(b.conj()))
        return times_gamma5(x).conj(), counts

    def multiply(x: HalfSpinor) -> HalfSpinor:
        """M x as its own derivative, since JAX can transpose a kernel only in that form."""
        return jax.jvp(m.apply, (jax.lax.stop_gradient(b),), (x,))[1]

    x, counts = jax.lax.custom_linear_solve(
        multiply, b, lambda _, b: solve(m, b), lambda _, b: solve_transposed(b), has_aux=True
    )
    return Solution(x, *jax.lax.stop_gradient(counts))


@dispatch.traced_once
def solve_normal(
    m: Schur, b: HalfSpinor, solver: Solver, for_force: bool = False
) -> tuple[HalfSpinor, Solution]:
    """X = (M M†)⁻¹ b, and the solution M†X. Neither has a derivative."""
    tolerance = _tolerance(solver, b.dtype, for_force)

    def solve(operator_of: OperatorOf, m: Schur, b: HalfSpinor) -> list[Array]:
        if solver.mixed and b.dtype != np.complex64:
            exact = operator_of(m)
            working = operator_of(m.astype(np.complex64)).for_repeated_use()
        else:
            exact = working = operator_of(m).for_repeated_use()
        found = conjugate_gradients(exact, working, b, tolerance, solver.max_iterations)
        # Both operators are -M, which leaves X as it is and changes the sign of M†X.
        return [found.x, -found.adjoint_of_x, found.iterations, found.residual]

    x, *solution = _on_best_path(solve, m, b)
    return x, Solution(*solution)


def with_fastest_operator(
    m: Schur, psi: HalfSpinor, function: Callable[[Operator, Vector], Vector]
) -> HalfSpinor:
    """A function of -M and ψ, which gets both in the solver's layout. It has no derivative."""

    def apply(operator_of: OperatorOf, m: Schur, psi: HalfSpinor) -> list[Array]:
        operator = operator_of(m)
        return [operator.unpack(function(operator, operator.pack(psi)))]

    return _on_best_path(apply, m, psi)[0]


def _on_best_path(
    function: Callable[[OperatorOf, Schur, HalfSpinor], list[Array]], m: Schur, psi: HalfSpinor
) -> Sequence[Array]:
    """The function with the native operator where there is one, and else with the plain one."""
    arrays, structure = jax.tree.flatten((m, psi))

    def with_operator(operator_of: OperatorOf, *arrays: Array) -> list[Array]:
        return function(operator_of, *jax.tree.unflatten(structure, arrays))

    def native_operator(m: Schur) -> Operator:
        return NativeSchur.of(m.hopping.board, m.hopping.links, m.even, m.odd_inverse)

    in_jax = functools.partial(with_operator, _PlainOperator)
    native = functools.partial(with_operator, native_operator)
    return dispatch.run(arrays, in_jax, native)


class _PlainOperator(NamedTuple):
    """-M on spinors as they are: the JAX implementation of `NativeSchur`."""

    m: Schur

    def for_repeated_use(self) -> "_PlainOperator":
        return self

    def apply(self, psi: HalfSpinor, adjoint: bool = False) -> HalfSpinor:
        if adjoint:
            return -times_gamma5(self.m.with_opposite_twist().apply(times_gamma5(psi)))
        return -self.m.apply(psi)

    def pack(self, psi: HalfSpinor) -> HalfSpinor:
        return psi.astype(self.m.dtype)

    def unpack(self, psi: HalfSpinor) -> HalfSpinor:
        return psi


def _tolerance(solver: Solver, dtype: np.dtype, for_force: bool) -> float:
    precision = jnp.finfo(dtype)
    given = solver.force_tolerance if for_force else solver.tolerance
    if given is None:
        return (_FORCE_TOLERANCES if for_force else _TOLERANCES)[precision.bits]
    if given < precision.eps:
        raise InputError(
            f"no solve reaches the tolerance {given:g} with numbers of {precision.bits} bits, "
            f"which round at {precision.eps:.0e}"
        )
    return given

"""The spectral coupling layer."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.context import Context
from lqflow.flows.coupling import Coupling, Moved
from lqflow.flows.layer import Params
from lqflow.groups.group import Group
from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import Line, Path, lean_products, line_products
from lqflow.kernels.planar import Links
from lqflow.kernels.spectral.cell import Coefficients, Coordinates, spline_count
from lqflow.kernels.spectral.transform import spectral_move
from lqflow.kernels.stencil import Sites
from lqflow.lattice.derivatives import to_cotangent, to_gradient
from lqflow.lattice.geometry import Field
from lqflow.lattice.loop_masks import active_loop_choices, check_active_loops


class _Frozen(NamedTuple):
    rest_of_loop: Links
    coefficients: Coefficients


@dataclass(frozen=True)
class Spectral(Coupling):
    """Moves the eigenvalues of a loop W at each active link, and the link as U -> W' W† U.

    `loops` has one closed path for each of the mask's orientations, starting with the active link.
    It defaults to the first of `active_loop_choices(mask)`, which are plaquettes. A mask with one
    orientation gives a direction coupling, and one with all of them a location coupling.

    Each coordinate of the spectrum gets a rational-quadratic spline of `bins` bins, with knots
    from the `context`. For SU(3) the `coordinates` are `"polar"` or `"cartesian"`. The inverse is
    exact, and zero parameters give the identity.
    """

    group: Group
    context: Context = Context()
    loops: Sequence[Path] = ()
    bins: int = 6
    coordinates: Coordinates = "polar"

    _all_kernels = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.group, Group):
            object.__setattr__(self, "group", Group(self.group))
        loops = tuple(self.loops) or active_loop_choices(self.mask)[0]
        if not all(isinstance(loop, Sequence) for loop in loops):
            raise InputError(f"loops is a list of paths, such as [{loops}]")
        check_active_loops(self.mask, loops)
        object.__setattr__(self, "loops", tuple(map(tuple, loops)))
        if not 1 <= self.bins <= 1000:
            raise InputError(f"a spline has 1 to 1000 bins, not {self.bins}")
        if self.coordinates != "polar" and (self.coordinates, self.group.n) != ("cartesian", 3):
            raise InputError(
                f"coordinates are 'polar', or for SU(3) 'cartesian', not {self.coordinates!r} "
                f"for {self.group}"
            )

    @property
    def _lean(self) -> bool:
        return self.context.network is None

    def init(self, key: PRNGKeyArray) -> Params:
        outputs = spline_count(self.group.n, self.coordinates) * (3 * self.bins + 1)
        return self.context._init(key, self.mask, outputs)

    def _frozen(self, params: Params, u: Field, sites: Sites) -> _Frozen:
        if u.shape[-1] != self.group.n:
            raise InputError(f"a spectral layer for {self.group} got links of size {u.shape[-1]}")
        axes = range(1, self.mask.dims + 1)
        lines = [Line(tuple(int(a == loop[0]) for a in axes), loop[1:]) for loop in self.loops]
        rest = (lean_products if self._lean else line_products)(u, sites, lines).reshape(
            *u.shape[-2:], -1
        )
        knots = self.context._values(params, u, self.mask, sites)
        return _Frozen(rest, knots.reshape(-1, 3 * self.bins + 1, knots.shape[-1]))

    def _transform(self, links: Links, frozen: _Frozen, inverse: bool) -> Moved:
        move = functools.partial(spectral_move, coordinates=self.coordinates, inverse=inverse)
        moved, log_det = (jax.checkpoint(move) if self._lean else move)(links, *frozen)
        return Moved(moved, log_det, jnp.zeros_like(log_det))

    def _update(self, links: Links, frozen: _Frozen) -> Moved:
        return self._transform(links, frozen, inverse=False)

    def _restore(self, links: Links, frozen: _Frozen) -> Moved:
        return self._transform(links, frozen, inverse=True)

    def _update_score(
        self, links: Links, frozen: _Frozen, score: Links
    ) -> tuple[Moved, Links, _Frozen]:
        """The inverse is cheap, and log q' is log q after it plus its log-determinant."""
        moved = self._update(links, frozen)
        _, pull = jax.vjp(lambda *inputs: self._restore(*inputs)[:2], moved.links, frozen)
        by_link, by_frozen = pull(
            (to_cotangent(links, score, Layout.PLANAR), jnp.ones_like(moved.log_det))
        )
        return moved, to_gradient(moved.links, by_link, Layout.PLANAR), by_frozen

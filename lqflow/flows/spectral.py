"""The spectral coupling layer."""

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from lqflow.errors import InputError
from lqflow.flows.active_loops import init_learned, learned_staples, plain_staples
from lqflow.flows.context import Context
from lqflow.flows.coupling import Coupling, Matrix, on_one_link
from lqflow.flows.frozen import Frozen
from lqflow.flows.layer import Params, overridden
from lqflow.flows.smearing import check_rounds
from lqflow.groups.group import Group
from lqflow.kernels.links import Links, PerLink, move_spectra, times_dagger
from lqflow.kernels.paths import Path
from lqflow.kernels.spectral.cell import Coordinates, spline_count
from lqflow.lattice.loop_masks import active_loop_choices, check_active_loops


class _Inputs(NamedTuple):
    rest_of_loop: Links  # R, which closes the link U to the loop U R
    knots: Float[Array, "#links splines knots"]


@dataclass(frozen=True)
class Spectral(Coupling):
    """Moves the eigenvalues of a loop W at each active link, and the link as U -> W' W† U.

    `loops` has one closed path for each of the mask's orientations, starting with the active link.
    It defaults to the first of `active_loop_choices(mask)`, which are plaquettes. A mask with one
    orientation gives a direction coupling, and one with all of them a location coupling.

    Each coordinate of the spectrum gets a rational-quadratic spline of `bins` bins, with knots
    from the `context`. For SU(3) the `coordinates` are `"polar"` or `"cartesian"`. The inverse is
    exact, and zero parameters give the identity.

    `choices` lists several values of `loops`, such as all of `active_loop_choices(mask)`. A `Stack`
    takes the next one in each sweep, and still compiles one layer.

    A loop is W = U R, where R is the product of its frozen links. With `learned` it becomes
    U exp(X) R. X is the part in the algebra of (A + iB) R†, where A and B are learned sums of
    staples, in the plain field and in one whose frozen links were smeared `smearing` times.
    `nonlinear` is that of `Staple`. exp(X) R is frozen and in the group, so the inverse stays
    exact.

    `fresh` promises that the active links are still as the Haar prior drew them: no earlier layer
    has moved or read them. Training then holds W fixed, and not U, which frees the gradient from
    the heavy tails of a steep spline. Training checks the promise first. If it is false, training
    warns and takes the usual gradient.
    """

    group: Group
    context: Context = Context()
    loops: Sequence[Path] = ()
    bins: int = 6
    coordinates: Coordinates = "polar"
    _: KW_ONLY
    choices: Sequence[Sequence[Path]] = ()
    learned: bool = False
    smearing: int = 1
    nonlinear: bool = False
    fresh: bool = False
    _holds_loops: bool = field(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.group, Group):
            object.__setattr__(self, "group", Group(self.group))
        choices = tuple(map(self._checked_loops, self.choices))
        loops = self.loops
        if not loops:
            loops = choices[0] if choices else active_loop_choices(self.mask)[0]
        loops = self._checked_loops(loops)
        if choices and loops != choices[0]:
            raise InputError("give a spectral layer its loops, or several choices, and not both")
        object.__setattr__(self, "loops", loops)
        object.__setattr__(self, "choices", choices)
        check_rounds(self.smearing)
        if not self.learned and (self.smearing != 1 or self.nonlinear):
            raise InputError("a spectral layer smears only for active loops that are learned")
        if not 1 <= self.bins <= 1000:
            raise InputError(f"a spline has 1 to 1000 bins, not {self.bins}")
        if self.coordinates != "polar" and (self.coordinates, self.group.n) != ("cartesian", 3):
            raise InputError(
                f"coordinates are 'polar', or for SU(3) 'cartesian', not {self.coordinates!r} "
                f"for {self.group}"
            )

    def init(self, key: PRNGKeyArray) -> Params:
        outputs = spline_count(self.group.n, self.coordinates) * (3 * self.bins + 1)
        params = self.context.init(key, self.mask, outputs)
        if self.learned:
            key = jax.random.fold_in(key, 2)
            params["loop"] = init_learned(key, self.mask, self.smearing, self.nonlinear)
        return params

    def read(self, params: Params, frozen: Frozen) -> _Inputs:
        if frozen.n != self.group.n:
            raise InputError(f"a spectral layer for {self.group} got links of size {frozen.n}")
        choices = [self.loops]
        chosen = None
        if self._reads_place and self._place_in_flow.sweep is not None:
            choices = list(self.choices)
            number = self._place_in_flow.sweep % len(choices)
            chosen = jax.nn.one_hot(number, len(choices), dtype=frozen._u.real.dtype)
        if self.learned:
            staples = learned_staples(params["loop"], frozen, choices, chosen)
        else:
            staples = plain_staples(frozen, choices, chosen, self._stores_little)
        knots = frozen.coefficients(self.context, params)
        return _Inputs(staples, knots.reshape(len(knots), -1, 3 * self.bins + 1))

    def move(self, params: Params, link: Matrix, inputs: _Inputs) -> Matrix:
        return on_one_link(lambda *both: self._transform(False, *both)[0], link, inputs)

    def move_back(self, params: Params, link: Matrix, inputs: _Inputs) -> Matrix:
        return on_one_link(lambda *both: self._transform(True, *both)[0], link, inputs)

    def move_all(
        self, params: Params, links: Links, inputs: _Inputs, back: bool = False
    ) -> tuple[Links, PerLink]:
        if self._holds_loops and not back:
            # This factor is 1, and its derivative cancels the change of R in the loop U R. It
            # multiplies each link by an element of the group, which keeps the Haar measure.
            staple = inputs.rest_of_loop
            factor = times_dagger(staple, jax.lax.stop_gradient(staple))
            links = times_dagger(links, factor)
        if not self._uses_kernels:
            return super().move_all(params, links, inputs, back)
        transform = functools.partial(self._transform, back)
        if self._stores_little:
            return jax.checkpoint(transform)(links, inputs)
        return transform(links, inputs)

    def _transform(self, back: bool, links: Links, inputs: _Inputs) -> tuple[Links, PerLink]:
        return move_spectra(links, *inputs, self.coordinates, back)

    @property
    def _uses_kernels(self) -> bool:
        return not overridden(self, "move", "move_back")

    @property
    def _stores_little(self) -> bool:
        return self.context.network is None and not self.learned

    @property
    def _reads_place(self) -> bool:
        return len(self.choices) > 1

    def _checked_loops(self, loops: Sequence[Path]) -> tuple[Path, ...]:
        if not all(isinstance(loop, Sequence) for loop in loops):
            raise InputError(f"loops is a list of paths, such as [{tuple(loops)}]")
        check_active_loops(self.mask, loops)
        return tuple(map(tuple, loops))

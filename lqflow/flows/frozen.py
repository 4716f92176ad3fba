"""All that a coupling layer can see of a field: the frozen links around each active one."""

from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqflow.errors import InputError
from lqflow.flows.context import Context
from lqflow.flows.layer import Params
from lqflow.flows.smearing import smear
from lqflow.kernels import links
from lqflow.kernels.links import Links, Paths, Sum, Weights
from lqflow.kernels.paths import Line
from lqflow.kernels.sites import Sites
from lqflow.kernels.smearing import TERMS
from lqflow.kernels.stencil import Link
from lqflow.lattice.geometry import Field
from lqflow.lattice.loops import turned
from lqflow.lattice.masks import LinkMask, phase_count
from lqflow.lattice.paths import check_path, is_frozen, staple_lines


class Frozen:
    """What `Coupling.read` gets. No method gives anything that depends on an active link.

    Each result has a first axis over the active links of all fields. Axes count cyclically from
    the active link's direction, so step 1 runs along it. `n` is the size of the matrices.
    """

    def __init__(self, u: Field, mask: LinkMask, sites: Sites) -> None:
        self._u = u
        self._mask = mask
        self._sites = sites
        self.n = u.shape[-1]

    def lines(self, paths: Sequence[Sequence[int]], starts: Sequence[Sequence[int]] = ()) -> Paths:
        """The products along `paths`, of shape `(links, paths, N, N)`.

        They start at the link's site, or at the offsets `starts` from it. A path that runs along
        an active link is an `InputError`.
        """
        dims = self._mask.dims
        if not paths or not all(isinstance(path, Sequence) for path in paths):
            raise InputError(f"lines takes a list of paths, such as [(2, 1, -2)], not {paths!r}")
        starts = starts or [(0,) * dims] * len(paths)
        if np.shape(starts) != (len(paths), dims):
            raise InputError(f"each path needs a start of {dims} coordinates, not {starts!r}")

        def line(path: Sequence[int], start: Sequence[int], mu: int) -> Line:
            offset = tuple(np.roll(start, mu).tolist())
            found = Line(offset, turned(check_path(path, dims), mu, dims))
            if not is_frozen(self._mask, found):
                raise InputError(
                    f"the path {list(path)} runs along an active link, and a layer may read only "
                    "frozen ones: take another path, or a sparser mask"
                )
            return found

        pairs = list(zip(paths, starts, strict=True))
        return self._sums(lambda mu: [[(line(*pair, mu), None)] for pair in pairs])

    def staples(
        self,
        sums: Float[Array, "*links sums terms"] | None = None,
        smearing: Float[Array, "rounds d ..."] | None = None,
    ) -> Paths:
        """The 2(d - 1) staples, in the order of `lqflow.staples`. One with an active link is zero.

        Each row of `sums` puts a weighted sum of them in front. With `smearing`, a row has twice
        as many weights, and the second half is for the staples of the smeared frozen links. That
        has the shape `(rounds, d, 2d - 2)`: a weight for each direction of link, and each staple.
        """
        count = 2 * (self._mask.dims - 1)
        terms = count * (1 if smearing is None else 2)
        if sums is not None and (sums.ndim not in (2, 3) or sums.shape[-1] != terms):
            raise InputError(f"sums of staples need the shape (sums, {terms}), not {sums.shape}")
        rows = 0 if sums is None else sums.shape[-2]

        def at_link(mu: int) -> list[Sum]:
            lines = self._staple_lines(mu)
            learned: list[Sum] = [
                [
                    (line._replace(patched=first > 0), row * terms + first + k)
                    for first in range(0, terms, count)  # of the plain, then the smeared staples
                    for k, line in lines.items()
                ]
                for row in range(rows)
            ]
            plain: list[Sum] = [[(lines[k], None)] if k in lines else [] for k in range(count)]
            return learned + plain

        weights = None if sums is None else sums.reshape(-1, rows * terms)
        return self._sums(at_link, weights, smearing)

    def coefficients(self, context: Context, params: Params) -> Float[Array, "#links outputs"]:
        """The output of a context, for parameters from its `init`. Constants have one row."""
        return context._values(params, self._u, self._mask, self._sites)

    def _staple_lines(self, direction: int) -> dict[int, Line]:
        """The frozen ones among a link's staples, by their number."""
        lines = enumerate(staple_lines(Link((0,) * self._mask.dims, direction)))
        return {k: line for k, line in lines if is_frozen(self._mask, line)}

    def _sums(
        self,
        at_link: Callable[[int], Sequence[Sum]],
        weights: Weights | None = None,
        smearing: Array | None = None,
    ) -> Paths:
        """The sums that `at_link` lists for each direction. Its `patched` lines are smeared."""
        mask = self._mask
        real = jnp.finfo(self._u.dtype).dtype
        sums = [at_link(mu) for mu in mask.orientations]
        assert all(is_frozen(mask, line) for each in sums for terms in each for line, _ in terms)
        if weights is not None:
            if jnp.iscomplexobj(weights) or len(weights) not in (1, self._count):
                raise InputError("weights are real, and the same for all links or given for each")
            weights = jnp.asarray(weights, real)
        if smearing is not None:
            smearing = self._checked_smearing(smearing).astype(real)
        return self._evaluate(sums, weights, smearing)

    def _evaluate(
        self, sums: Sequence[Sequence[Sum]], weights: Weights | None, smearing: Array | None
    ) -> Paths:
        wanted = [line for each in sums for terms in each for line, _ in terms if line.patched]
        patch = None
        if smearing is not None:
            patch = smear(self._mask, smearing, self._u, self._sites, wanted)
        return links.sums(self._u, self._sites, sums, weights, patch)

    def _single_lines(self, lines: Sequence[Line]) -> Links:
        """One line for each direction of active link, whose gradient stores little."""
        assert all(is_frozen(self._mask, line) for line in lines)
        return links.lines_saving_memory(self._u, self._sites, lines)

    @property
    def _count(self) -> int:
        """The number of active links."""
        return len(self._mask.orientations) * self._sites.size

    def _checked_smearing(self, smearing: Array) -> Array:
        dims = self._mask.dims
        count = 2 * (dims - 1)
        weights = jnp.asarray(smearing[:, :, None] if smearing.ndim == 3 else smearing)
        linear = (dims, 1, count)
        nonlinear = (dims, phase_count(self._mask), count + TERMS)
        if weights.shape[1:] not in (linear, nonlinear):
            raise InputError(
                f"smearing needs the shape (rounds, {dims}, {count}), not {smearing.shape}"
            )
        return weights


class RecordingFrozen(Frozen):
    """Notes the `links` that a layer reads, and whether that list is `complete`."""

    def __init__(self, u: Field, mask: LinkMask, sites: Sites) -> None:
        super().__init__(u, mask, sites)
        self.links: set[Link] = set()
        self.complete = True

    def coefficients(self, context: Context, params: Params) -> Float[Array, "#links outputs"]:
        if context.network is not None:
            lines = context._lines_at_site(self._mask)
            if lines is None:
                self.complete = False
            else:
                self._note(line for channel in lines for line in channel)
        return super().coefficients(context, params)

    def _evaluate(
        self, sums: Sequence[Sequence[Sum]], weights: Weights | None, smearing: Array | None
    ) -> Paths:
        if smearing is not None and len(smearing):
            self.complete = False
        self._note(line for each in sums for terms in each for line, _ in terms)
        return super()._evaluate(sums, weights, smearing)

    def _single_lines(self, lines: Sequence[Line]) -> Links:
        self._note(lines)
        return super()._single_lines(lines)

    def _note(self, lines: Iterable[Line]) -> None:
        self.links.update(link for line in lines for link in line.links)

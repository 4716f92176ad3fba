"""Link masks and their alternation, after appendix A of Abbott et al., arXiv:2305.02402."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool

from lqflow.errors import InputError
from lqflow.kernels.stencil import Offset
from lqflow.lattice.extents import Lattice, format_lattice, parse_lattice
from lqflow.lattice.geometry import Frame

_MOST_PHASES = 1 << 16


class Condition(NamedTuple):
    """Σ_i shifts[i] x_i ≡ phase, modulo `width`."""

    width: int
    shifts: tuple[int, ...]
    phase: int = 0

    def phase_of(self, site: Any) -> Any:
        return sum(s * x for s, x in zip(self.shifts, site, strict=True)) % self.width


@dataclass(frozen=True)
class LinkMask:
    """The links U_μ(x) with μ in `orientations` and Σ_i shifts[i] x[shift_axes[i]] ≡ phase.

    The sum is taken modulo `width`. By default every axis has shift 1, so `LinkMask(4)` selects
    direction 0 where Σx ≡ 0 mod 4, and `LinkMask(4, width=2)` is a checkerboard. The paper calls
    `phase` "active-phase" and `shift_axes` "orients-to-shift".

    `also` lists further conditions `(width, shifts)` or `(width, shifts, phase)`, along the same
    axes, which an active site must meet too. A site's phases then count as the digits of one.
    """

    dims: int
    orientations: tuple[int, ...] = (0,)
    width: int = 4
    phase: int = 0
    shift_axes: tuple[int, ...] = ()
    shifts: tuple[int, ...] = ()
    also: tuple[Condition, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.dims < 2:
            raise InputError(f"a mask needs two or more dimensions, not {self.dims}")
        shift_axes = tuple(self.shift_axes or range(self.dims))
        object.__setattr__(self, "orientations", tuple(self.orientations))
        object.__setattr__(self, "shift_axes", shift_axes)
        object.__setattr__(self, "shifts", tuple(self.shifts or (1,) * len(shift_axes)))
        for name, axes in ("orientations", self.orientations), ("shift_axes", shift_axes):
            if not axes or len(set(axes)) < len(axes) or not set(axes) <= set(range(self.dims)):
                raise InputError(
                    f"a mask's {name} are distinct axes from 0 to {self.dims - 1}, not {list(axes)}"
                )
        try:
            also = tuple(Condition(w, tuple(shifts), *phase) for w, shifts, *phase in self.also)
        except (TypeError, ValueError):
            raise InputError(f"also is a list such as [(2, (1, 0))], not {self.also!r}") from None
        object.__setattr__(self, "also", also)
        for width, shifts, phase in (self.width, self.shifts, self.phase), *also:
            if len(shifts) != len(shift_axes):
                raise InputError(
                    f"a mask needs one shift for each of the axes {list(shift_axes)}, "
                    f"not {list(shifts)}"
                )
            if not 0 <= phase < width:
                raise InputError(
                    f"a mask needs 0 ≤ phase < width, not phase {phase} and width {width}"
                )
        if also and phase_count(self) > _MOST_PHASES:
            raise InputError(f"the widths of a mask multiply to at most {_MOST_PHASES}")
        if self._number(each.phase for each in self._conditions) not in self.phase_sites:
            raise InputError(
                f"no site has phase {self.phase} under the shifts {list(self.shifts)} "
                f"and width {self.width}" + ", and meets the other conditions" * bool(also)
            )

    @classmethod
    def for_even_extents(cls, dims: int) -> "LinkMask":
        """A quarter of the links in direction 0, in a pattern that repeats after two sites.

        It is as sparse as `LinkMask(dims)`, which needs multiples of 4. Up to four dimensions, no
        two of its links lie diagonally across from each other in a plane at right angles to them.
        """
        colours = [3, *(axis % 3 + 1 for axis in range(dims - 1))]
        low, high = tuple(c % 2 for c in colours), tuple(c // 2 for c in colours)
        return cls(dims, width=2, shifts=low, also=(Condition(2, high),))

    @functools.cached_property
    def _conditions(self) -> tuple[Condition, ...]:
        """All of them, with a shift for each axis in order."""

        def in_order(width: int, shifts: tuple[int, ...], phase: int) -> Condition:
            own = dict(zip(self.shift_axes, shifts, strict=True))
            return Condition(width, tuple(own.get(mu, 0) % width for mu in range(self.dims)), phase)

        return tuple(
            in_order(*each) for each in ((self.width, self.shifts, self.phase), *self.also)
        )

    def _number(self, phases: Iterable[Any]) -> Any:
        """The phases under all conditions as the digits of one number, from the lowest."""
        pairs = reversed(list(zip(phases, self._conditions, strict=True)))
        return functools.reduce(lambda high, pair: high * pair[1].width + pair[0], pairs, 0)

    @property
    def axis_shifts(self) -> tuple[int, ...]:
        """The change of phase for a step along each axis."""
        return self._conditions[0].shifts

    @property
    def periods(self) -> Lattice:
        """The mask repeats after this many sites along each axis."""
        each = [[w // math.gcd(s, w) for s in shifts] for w, shifts, _ in self._conditions]
        return tuple(map(math.lcm, *each))

    @functools.cached_property
    def cell(self) -> Lattice:
        """The extents of a box that holds each phase exactly once, wherever it is put."""
        extents: list[int] = []
        for axis, step in enumerate(np.eye(self.dims, dtype=int).tolist()):
            rest = (0,) * (self.dims - axis)
            reached = {self.phase_of((*site, *rest)) for site in np.ndindex(*extents)}
            lengths = range(1, self.periods[axis] + 1)
            extents.append(
                next(k for k in lengths if self.phase_of(tuple(k * x for x in step)) in reached)
            )
        return tuple(extents)

    @property
    def phase_sites(self) -> dict[int, Offset]:
        """For each phase that occurs, its site in the cell at the origin."""
        return {self.phase_of(site): site for site in np.ndindex(self.cell)}

    def phase_of(self, site: Offset) -> int:
        return self._number(each.phase_of(site) for each in self._conditions)

    def is_active(self, offset: Offset, direction: int) -> bool:
        """Whether the link at `offset` from an active site is active."""
        return direction in self.orientations and self.phase_of(offset) == 0

    def check_lattice(self, lattice: Lattice) -> None:
        """Raise `InputError`, naming extents that would do, unless the mask tiles `lattice`."""
        check_periods(lattice, self.periods)

    def links(self, lattice: str | Sequence[int]) -> Bool[np.ndarray, "*lattice d"]:
        """The mask as an array, true where a link is active."""
        lattice = parse_lattice(lattice)
        self.check_lattice(lattice)
        active = [each.phase_of(np.indices(lattice)) == each.phase for each in self._conditions]
        return np.all(active, 0)[..., None] & np.isin(range(self.dims), self.orientations)

    def frames(self, phases: Sequence[int] = ()) -> tuple[Frame, ...]:
        """The views in which this one mask becomes each mask of `alternation()` in turn.

        With `phases`, each rotation advances the mask's phase by those amounts only.
        """
        if not set(phases) <= self.phase_sites.keys():
            raise InputError(f"the phases are among {sorted(self.phase_sites)}, not {list(phases)}")
        origins = [self.phase_sites[phase] for phase in phases or sorted(self.phase_sites)]
        return tuple(Frame(turn, origin) for turn in range(self.dims) for origin in origins)

    def alternation(self, scheme: Literal["rotate", "lead"] = "rotate") -> tuple["LinkMask", ...]:
        """One period of masks: every phase for one rotation of the axes, then the next rotation.

        Under `"rotate"`, the paper's first scheme, the orientations turn with the shift axes.
        Under `"lead"`, its second, the one active direction is always the first shift axis.
        """
        if scheme not in ("rotate", "lead"):
            raise InputError(f"unknown alternation {scheme!r}: use 'rotate' or 'lead'")
        first = self if scheme == "rotate" else replace(self, orientations=self.shift_axes[:1])
        return tuple(first.placed(frame) for frame in first.frames())

    def placed(self, frame: Frame) -> "LinkMask":
        """The links of the lattice that this mask selects in the view of `frame`."""
        phase, *others = ((c.phase + c.phase_of(frame.origin)) % c.width for c in self._conditions)
        return replace(
            self,
            orientations=tuple((mu + frame.rotation) % self.dims for mu in self.orientations),
            shift_axes=tuple((mu + frame.rotation) % self.dims for mu in self.shift_axes),
            phase=phase,
            also=tuple(c._replace(phase=p) for c, p in zip(self.also, others, strict=True)),
        )


def phase_count(mask: LinkMask) -> int:
    """One more than the largest number that a phase can have."""
    return mask.width * math.prod(each.width for each in mask.also)


def common_periods(masks: Sequence[LinkMask]) -> Lattice:
    """The smallest lattice that all the masks tile."""
    return tuple(map(math.lcm, *(mask.periods for mask in masks)))


def check_periods(lattice: Lattice, periods: Lattice, misfit: str = "the masks do not fit") -> None:
    if len(lattice) != len(periods):
        raise InputError(
            f"the lattice {format_lattice(lattice)} has {len(lattice)} dimensions, "
            f"but the masks are made for {len(periods)}"
        )
    pairs = list(zip(lattice, periods, strict=True))
    if any(extent % period for extent, period in pairs):
        below = tuple(max(extent // period, 1) * period for extent, period in pairs)
        above = tuple(-(-extent // period) * period for extent, period in pairs)
        raise InputError(
            f"{misfit} the lattice {format_lattice(lattice)}: its extents must be "
            f"multiples of {format_lattice(periods)}, such as "
            + " or ".join(map(format_lattice, sorted({below, above})))
        )

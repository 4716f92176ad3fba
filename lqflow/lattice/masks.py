"""Link masks and their alternation, after appendix A of Abbott et al., arXiv:2305.02402."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Bool

from lqflow.errors import InputError
from lqflow.extents import Lattice, format_lattice, parse_lattice
from lqflow.kernels.stencil import Offset
from lqflow.lattice.geometry import Frame


@dataclass(frozen=True)
class LinkMask:
    """The links U_μ(x) with μ in `orientations` and Σ_i shifts[i] x[shift_axes[i]] ≡ phase.

    The sum is taken modulo `width`. By default every axis has shift 1, so `LinkMask(4)` selects
    direction 0 where Σx ≡ 0 mod 4, and `LinkMask(4, width=2)` is a checkerboard. The paper calls
    `phase` "active-phase" and `shift_axes` "orients-to-shift".
    """

    dims: int
    orientations: tuple[int, ...] = (0,)
    width: int = 4
    phase: int = 0
    shift_axes: tuple[int, ...] = ()
    shifts: tuple[int, ...] = ()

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
        if len(self.shifts) != len(shift_axes):
            raise InputError(
                f"a mask needs one shift for each of the axes {list(shift_axes)}, "
                f"not {list(self.shifts)}"
            )
        if not 0 <= self.phase < self.width:
            raise InputError(
                f"a mask needs 0 ≤ phase < width, not phase {self.phase} and width {self.width}"
            )
        if self.phase not in self.phase_sites:
            raise InputError(
                f"no site has phase {self.phase} under the shifts {list(self.shifts)} "
                f"and width {self.width}"
            )

    @property
    def axis_shifts(self) -> tuple[int, ...]:
        """The change of phase for a step along each axis."""
        shifts = dict(zip(self.shift_axes, self.shifts, strict=True))
        return tuple(shifts.get(axis, 0) % self.width for axis in range(self.dims))

    @property
    def periods(self) -> Lattice:
        """The mask repeats after this many sites along each axis."""
        return tuple(self.width // math.gcd(shift, self.width) for shift in self.axis_shifts)

    @property
    def cell(self) -> Lattice:
        """The extents of a box that holds each phase exactly once, wherever it is put."""
        divisors = list(itertools.accumulate(self.axis_shifts, math.gcd, initial=self.width))
        return tuple(before // after for before, after in itertools.pairwise(divisors))

    @property
    def phase_sites(self) -> dict[int, Offset]:
        """For each phase that occurs, its site in the cell at the origin."""
        return {self.phase_of(site): site for site in np.ndindex(self.cell)}

    def phase_of(self, site: Offset) -> int:
        return sum(s * x for s, x in zip(self.axis_shifts, site, strict=True)) % self.width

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
        phases = np.tensordot(self.axis_shifts, np.indices(lattice), 1) % self.width
        return (phases == self.phase)[..., None] & np.isin(range(self.dims), self.orientations)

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
        return replace(
            self,
            orientations=tuple((mu + frame.rotation) % self.dims for mu in self.orientations),
            shift_axes=tuple((mu + frame.rotation) % self.dims for mu in self.shift_axes),
            phase=(self.phase + self.phase_of(frame.origin)) % self.width,
        )


def common_periods(masks: Sequence[LinkMask]) -> Lattice:
    """The smallest lattice that all the masks tile."""
    return tuple(map(math.lcm, *(mask.periods for mask in masks)))


def check_periods(lattice: Lattice, periods: Lattice) -> None:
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
            f"the masks do not fit the lattice {format_lattice(lattice)}: its extents must be "
            f"multiples of {format_lattice(periods)}, such as "
            + " or ".join(map(format_lattice, sorted({below, above})))
        )

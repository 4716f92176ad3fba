"""Context: the numbers that a layer computes, at each active site, from frozen loops."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from lqflow.errors import InputError
from lqflow.flows.layer import Params
from lqflow.kernels.layouts import Layout
from lqflow.kernels.lines import line_sums
from lqflow.kernels.paths import Line, Path
from lqflow.kernels.products import sum_products
from lqflow.kernels.sites import Sites
from lqflow.kernels.stencil import site_numbers
from lqflow.kernels.terms import Product, Read
from lqflow.lattice.geometry import Field, lattice_of
from lqflow.lattice.loops import Shape, all_orientations, as_shapes, centred, shape_path
from lqflow.lattice.masks import LinkMask
from lqflow.lattice.paths import is_frozen
from lqflow.lattice.sites import active_sites
from lqflow.nets.kinds import is_linen, is_nnx

Dtype = Literal["bfloat16", "float32", "float64"]

_READOUT_SCALE = 0.01


def _frozen_lines(mask: LinkMask, loops: Sequence[Shape]) -> list[dict[tuple[int, ...], Line]]:
    """For each loop that is frozen somewhere: its line at each site of a cell where it is."""
    paths: list[Path] = []
    for loop in loops:
        if isinstance(loop, str):
            paths += all_orientations(loop, mask.dims)
        else:
            paths.append(shape_path(loop, mask.dims))
    channels = []
    for start, path, _ in (centred(path, mask.dims) for path in paths):
        sites = mask.phase_sites.values()
        lines = {site: Line(tuple(np.add(site, start).tolist()), path) for site in sites}
        channels.append({site: line for site, line in lines.items() if is_frozen(mask, line)})
    if not any(channels):
        raise InputError(f"none of the loops {list(loops)} is ever frozen under {mask}")
    return [channel for channel in channels if channel]


def frozen_traces(u: Field, mask: LinkMask, loops: Sequence[Shape]) -> Float[Array, "... channels"]:
    """The traces of loops at each site, with 0 for a loop that holds an active link.

    A name such as `"chair"` stands for all orientations of that shape, and a path for itself.
    The channels are the real parts and then the imaginary ones, of the loops frozen anywhere.
    """
    u = jnp.asarray(u)
    channels = _frozen_lines(mask, loops)
    sites = active_sites(u, mask)
    entries = [(k, *item) for k, channel in enumerate(channels) for item in channel.items()]
    numbers, offsets, lines = zip(*entries, strict=True)
    traces = line_sums(u, sites, [[line] for line in lines], layout=Layout.TRACES)
    columns = np.array(numbers, np.int32)[:, None]

    def by_index(traces: Array) -> Array:
        table = jnp.zeros((math.prod(u.shape[:-3]), len(channels)), u.dtype)
        rows = site_numbers(u, sites.coordinates, offsets)
        table = table.at[rows, columns].set(traces, mode="promise_in_bounds", unique_indices=True)
        return jnp.concatenate([table.real, table.imag], -1).reshape(*u.shape[:-3], -1)

    def by_shifts(traces: Array) -> Array:
        sublattice = sites.sublattice
        assert sublattice is not None
        # Each trace moves from its active site to the cell of the site that it belongs to.
        origins = list(mask.phase_sites.values())
        zero = (0,) * mask.dims
        moves = [
            Product(channel * len(origins) + origins.index(offset), offset, (Read(0, row, zero),))
            for row, (channel, offset) in enumerate(zip(numbers, offsets, strict=True))
        ]
        moved = sum_products([traces[None, None]], sublattice, moves, len(channels) * len(origins))
        parts = jnp.stack([moved.real, moved.imag])
        table = sublattice.unpack(parts.reshape(2 * len(channels), len(origins), -1), origins)
        return jnp.moveaxis(sublattice.whole.unflatten(table), 0, -1).reshape(*u.shape[:-3], -1)

    return _index_or_shift(sites, by_index, by_shifts, traces)


def _index_or_shift(
    sites: Sites, by_index: Callable[[Array], Array], by_shifts: Callable[[Array], Array], a: Array
) -> Array:
    """A network has its channels last, and a CPU moves those fastest by a list of sites."""
    if sites.sublattice is None:
        return by_index(a)
    if sites.sublattice.time_first:
        return by_shifts(a)
    return jax.lax.platform_dependent(a, cpu=by_index, default=by_shifts)


@dataclass(frozen=True)
class Context:
    """Gives a layer its coefficients: a network of the `frozen_traces` of `loops`, or constants.

    `network` is a Flax module from `(batch, *lattice, channels)` to the same with any number of
    channels: a Linen module, an NNX module, or the class of an NNX module. A linear readout at the
    active sites follows it, and starts 100 times smaller than usual, so that the layer starts near
    the identity. `bias` adds learned constants, and with no network they are all there is. The
    network runs in `dtype`, by default the field's precision.
    """

    network: Any = None
    loops: Sequence[Shape] = ("plaquette",)
    dtype: Dtype | None = None
    bias: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "loops", as_shapes(self.loops))
        if self.dtype not in (None, "bfloat16", "float32", "float64"):
            raise InputError(f"a network runs in bfloat16, float32 or float64, not {self.dtype!r}")
        if self.network is None and not self.bias:
            raise InputError("a context needs a network or a bias")
        if is_nnx(self.network):
            from lqflow.nets import nnx  # Flax is slow to import

            nnx.check_network(self.network)
        elif self.network is not None and not is_linen(self.network):
            raise InputError(
                f"a network is a Flax Linen module or an NNX module, not {self.network!r}"
            )

    def init(self, key: PRNGKeyArray, mask: LinkMask, outputs: int) -> Params:
        """The parameters for so many `outputs` at each link, for `Frozen.coefficients`."""
        shape = (outputs, len(mask.orientations))
        params = {"bias": jnp.zeros(shape, jnp.float32)} if self.bias else {}
        if self.network is None:
            return params
        network_key, readout_key = jax.random.split(key)
        channels = 2 * len(_frozen_lines(mask, self.loops))
        blank = jax.ShapeDtypeStruct((1, *(4,) * mask.dims, channels), jnp.float32)
        if is_nnx(self.network):
            from lqflow.nets import nnx

            variables = nnx.init(self.network, network_key, channels)
        else:
            variables = self.network.lazy_init(network_key, blank)
        width = jax.eval_shape(functools.partial(self._hidden, variables), blank).shape[-1]
        readout = jax.random.normal(readout_key, (*shape, width), jnp.float32)
        return params | {"network": variables, "readout": _READOUT_SCALE / width**0.5 * readout}

    def _hidden(self, variables: Params, features: Array) -> Array:
        """The network's output, before the readout."""
        if is_nnx(self.network):
            from lqflow.nets import nnx

            hidden = nnx.apply(self.network, variables, features)
        else:
            hidden = self.network.apply(variables, features)
        if hidden.shape[:-1] != features.shape[:-1]:
            raise InputError(
                f"a context network must keep the lattice's shape, and this one turns "
                f"{features.shape} into {hidden.shape}"
            )
        return hidden

    def _values(
        self, params: Params, u: Field, mask: LinkMask, sites: Sites
    ) -> Float[Array, "#links outputs"]:
        """The coefficients of each active link, or of all at once, in the field's precision."""
        values = params["bias"][..., None] if self.bias else jnp.zeros((), u.real.dtype)
        if self.network is not None:
            values = values + params["readout"] @ self._at_sites(params, u, mask, sites).T
        if values.shape[1] > 1:
            return sites.join_links(jnp.broadcast_to(values, (*values.shape[:2], sites.size))).T
        return values.reshape(len(values), -1).T

    def _lines_at_site(self, mask: LinkMask) -> list[list[Line]] | None:
        """Each channel's loop at an active site, if the network is known to need no other site."""
        from lqflow.nets.network import Network  # Flax is slow to import

        if type(self.network) is not Network or self.network.channels:
            return None
        origin = (0,) * mask.dims
        channels = _frozen_lines(mask, self.loops)
        return [[channel[origin]] if origin in channel else [] for channel in channels]

    def _at_sites(
        self, params: Params, u: Field, mask: LinkMask, sites: Sites
    ) -> Float[Array, "sites width"]:
        """The network's output at the active sites."""

        def run_network(features: Array) -> Array:
            dtype = jax.dtypes.canonicalize_dtype(self.dtype or features.dtype)
            inputs = jax.tree.map(lambda a: a.astype(dtype), (params["network"], features))
            return self._hidden(*inputs)

        lines = self._lines_at_site(mask)
        if lines is not None and any(lines):
            traces = line_sums(u, sites, lines, layout=Layout.TRACES).T
            features = jnp.concatenate([traces.real, traces.imag], 1)
            return run_network(features).astype(u.real.dtype)
        features = frozen_traces(u, mask, self.loops)
        found = run_network(features.reshape(-1, *lattice_of(u), features.shape[-1]))
        origin = (0,) * mask.dims

        def by_index(found: Array) -> Array:
            (numbers,) = site_numbers(u, sites.coordinates, [origin])
            return found.reshape(-1, found.shape[-1])[numbers]

        def by_shifts(found: Array) -> Array:
            assert sites.sublattice is not None
            rows = sites.sublattice.whole.flatten(jnp.moveaxis(found, -1, 0))
            return sites.sublattice.pack(rows, [origin])[:, 0].T

        return _index_or_shift(sites, by_index, by_shifts, found).astype(u.real.dtype)


def in_networks(params: Params) -> PyTree[bool]:
    """For each parameter of a flow, whether it belongs to a context's network or its readout."""
    names = {jax.tree_util.DictKey("network"), jax.tree_util.DictKey("readout")}
    return jax.tree.map_with_path(lambda path, _: bool(names.intersection(path)), params)

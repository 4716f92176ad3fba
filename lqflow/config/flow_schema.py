"""The `[flow]` table of a config, and the layers that it stands for."""

import functools
from typing import Annotated, Any, Literal, NamedTuple, Self, cast

from pydantic import BeforeValidator, Field, model_validator

from lqflow.config.custom import (
    Name,
    Options,
    check_custom,
    instance,
    own_class,
    own_potential,
)
from lqflow.config.values import (
    Count,
    Integer,
    Natural,
    Positive,
    Real,
    Section,
    Word,
    tidy,
)
from lqflow.errors import InputError
from lqflow.flows.abelian.autoregressive import AutoregressivePlaquettes
from lqflow.flows.abelian.polyakov import PolyakovPhases
from lqflow.flows.chain import Chain
from lqflow.flows.context import Context, Dtype
from lqflow.flows.coupling import Coupling
from lqflow.flows.layer import Layer
from lqflow.flows.residual.gradient import GradientResidual
from lqflow.flows.residual.polynomial import PlaquetteResidual, Symmetry
from lqflow.flows.residual.staple import Staple
from lqflow.flows.stack import Stack
from lqflow.flows.window import Window
from lqflow.groups.group import Group
from lqflow.io.user_modules import Imported, look_up
from lqflow.lattice.defects import Defect
from lqflow.lattice.geometry import Frame
from lqflow.lattice.loop_masks import active_loop_choices, check_coverage
from lqflow.lattice.loop_sum import LoopSum, default_planes
from lqflow.lattice.masks import Condition, LinkMask
from lqflow.lattice.observables import Planes
from lqflow.models.source_flow import SourceFlow
from lqflow.models.stochastic import StochasticFlow
from lqflow.nets.kinds import is_nnx

Alternation = Annotated[Literal["rotate", "lead", "none"], Word]
Rounds = Annotated[Natural, Field(le=8)]
Widths = tuple[Annotated[Count, Field(le=1 << 16)], ...]
Loop = Annotated[str | tuple[Integer, ...], Word]
Several = Annotated[tuple[Natural, ...], Field(min_length=1)]
Width = Annotated[Count, Field(le=1024)]

_NETWORK_KEYS = "channels", "kernel", "heads", "before", "after", "activation"


class ConditionConfig(Section):
    width: Width
    shifts: tuple[Integer, ...]
    phase: Natural = 0


class MaskConfig(Section):
    orientations: tuple[Natural, ...] = (0,)
    width: Width = 4
    phase: Natural = 0
    shift_axes: tuple[Natural, ...] = ()
    shifts: tuple[Integer, ...] = ()
    also: tuple[ConditionConfig, ...] = ()
    even_extents: bool = False

    @model_validator(mode="after")
    def _even_extents_stand_alone(self) -> Self:
        if self.even_extents and self.model_copy(update={"even_extents": False}) != MaskConfig():
            raise ValueError("even_extents is a whole mask, and takes no other key")
        return self

    def build(self, dims: int, alternation: Alternation) -> LinkMask:
        if self.even_extents:
            return LinkMask.for_even_extents(dims)
        also = tuple(Condition(**each.model_dump()) for each in self.also)
        mask = LinkMask(dims, **self.model_dump(exclude={"also", "even_extents"}), also=also)
        # A location coupling has every orientation, whichever axis leads.
        if alternation == "none" or len(mask.orientations) == dims:
            return mask
        return mask.alternation(alternation)[0]


class ContextConfig(Section):
    loops: Annotated[tuple[Loop, ...], Field(min_length=1)] = ("plaquette",)
    network: Annotated[Literal["conv", "separable", "attention"], Word] = "conv"
    channels: Widths = (32, 32)
    kernel: Count = 3
    heads: Count = 4
    before: Widths = ()
    after: Widths = ()
    activation: Annotated[Literal["leaky_relu", "silu"], Word] = "leaky_relu"
    dtype: Annotated[Dtype, Word] | None = None
    bias: bool = True
    custom: Name | None = None
    options: Options | None = None

    @model_validator(mode="after")
    def _one_network(self) -> Self:
        check_custom(self, *_NETWORK_KEYS, "network")
        return self

    def build(self, modules: Imported) -> Context:
        from lqflow.nets.network import Network  # Flax is slow to import

        if self.custom:
            network = _own_network(self.custom, self.options or {}, modules)
        else:
            network = Network(self.network, **self.model_dump(include=set(_NETWORK_KEYS)))
        return Context(network, self.loops, self.dtype, self.bias)


def _own_network(name: str, options: Options, modules: Imported) -> Any:
    import flax.linen

    try:
        found = look_up(name, modules)
    except LookupError:
        found = None  # `own_class` says what is missing
    if isinstance(found, type) and is_nnx(found):
        return functools.partial(found, **options)
    if is_nnx(found) and not options:
        return found
    return instance(own_class(name, modules, flax.linen.Module), options, {})


class Setting(NamedTuple):
    """What a layer's entry needs to know from the other tables of the config."""

    mask: LinkMask
    context: Context | None
    group: Group
    beta_per_update: float
    sweeps: int
    modules: Imported


class LayerConfig(Section):
    mask: MaskConfig = MaskConfig()
    use_context: bool = True
    context: ContextConfig | None = None


class StapleConfig(LayerConfig):
    kind: Literal["staple"] = "staple"
    smearing: Rounds = 1
    stout: Real | None = None
    nonlinear: bool = False
    scale: Positive = 1.0
    loops: tuple[Loop, ...] = ()

    def build(self, setting: Setting) -> Layer:
        stout = self.stout
        if stout is None:
            leading_order = setting.beta_per_update / (4 * setting.group.dimension)
            safe = 0.25 / (setting.mask.dims - 1)  # half the Lipschitz bound on a unit field
            stout = max(-safe, min(leading_order, safe))
        return Staple(
            setting.mask,
            self.smearing,
            stout,
            setting.context,
            nonlinear=self.nonlinear,
            scale=self.scale,
            loops=self.loops,
        )


class ResidualConfig(LayerConfig):
    kind: Literal["residual"] = "residual"
    symmetry: Annotated[Symmetry, Word] = "reflection"
    lipschitz: Real | None = None

    def build(self, setting: Setting) -> Layer:
        context = setting.context or Context()
        return PlaquetteResidual(setting.mask, context, self.symmetry, self.lipschitz)


class SpectralConfig(LayerConfig):
    kind: Literal["spectral"] = "spectral"
    loop: Loop = "plaquette"
    choice: Natural | Annotated[Literal["all"], Word] | Several = 0
    loops: tuple[tuple[Integer, ...], ...] = ()
    bins: Count = 6
    coordinates: Annotated[Literal["polar", "cartesian"], Word] = "polar"
    learned: bool = False
    fresh: bool = False
    smearing: Rounds = 1
    nonlinear: bool = False

    def build(self, setting: Setting) -> Layer:
        from lqflow.flows.spectral import Spectral  # distrax is slow to import

        mask = setting.mask
        context = setting.context or Context()
        options = self.model_dump(
            include={"bins", "coordinates", "learned", "fresh", "smearing", "nonlinear"}
        )
        if self.loops and (self.loop, self.choice) != ("plaquette", 0):
            raise InputError("give a spectral layer its loops, or a loop and a choice, not both")
        choices = [self.loops] if self.loops else active_loop_choices(mask, self.loop)
        if self.choice == "all":
            numbers = tuple(range(len(choices)))
        else:
            numbers = (self.choice,) if isinstance(self.choice, int) else self.choice
        if max(numbers) >= len(choices):
            raise InputError(
                f"this mask has active loops 0 to {len(choices) - 1}, not {max(numbers)}"
            )
        if setting.sweeps < len(numbers):
            raise InputError(
                f"each sweep takes one of {len(numbers)} choices of active loop, so "
                f"flow.sweeps must be {len(numbers)} or more"
            )
        chosen = [choices[k] for k in numbers]
        several = chosen if len(chosen) > 1 else ()
        return Spectral(mask, setting.group, context, chosen[0], choices=several, **options)


class GradientConfig(LayerConfig):
    kind: Literal["gradient"] = "gradient"
    potential: Name

    def build(self, setting: Setting) -> Layer:
        potential = own_potential(self.potential, setting.modules)
        return GradientResidual(setting.mask, potential, setting.context or Context())


class AutoregressiveConfig(Section):
    kind: Literal["autoregressive"] = "autoregressive"
    widths: Widths = (32, 32)
    channels: Width = 4
    radius: Rounds = 2
    modes: Rounds = 3

    def build(self, setting: Setting) -> Layer:
        _require_u1(self.kind, setting.group)
        return AutoregressivePlaquettes(**self.model_dump(exclude={"kind"}))


class PolyakovConfig(Section):
    kind: Literal["polyakov"] = "polyakov"
    widths: Widths = (32, 32)

    def build(self, setting: Setting) -> Layer:
        _require_u1(self.kind, setting.group)
        return PolyakovPhases(self.widths)


def _require_u1(kind: str, group: Group) -> None:
    if group.n != 1:
        raise InputError(f"a layer of the kind {kind} is for U(1), not {group}")


class CustomConfig(LayerConfig):
    kind: Literal["custom"] = "custom"
    custom: Name
    options: Options = Field(default_factory=dict)

    def build(self, setting: Setting) -> Layer:
        offered = {"mask": setting.mask, "context": setting.context, "group": setting.group}
        return instance(own_class(self.custom, setting.modules, Layer), self.options, offered)


def _with_kind(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    kind = table.get("kind", "custom" if "custom" in table else "staple")
    return table | {"kind": tidy(kind)}


AnyLayer = Annotated[
    StapleConfig
    | ResidualConfig
    | SpectralConfig
    | GradientConfig
    | AutoregressiveConfig
    | PolyakovConfig
    | CustomConfig,
    Field(discriminator="kind"),
    BeforeValidator(_with_kind),
]


class StochasticConfig(Section):
    levels: Count
    updates: Natural = 1
    overrelaxation: Natural = 1
    margin: Natural | None = None
    all_links_every: Count | None = None
    schedule: Annotated[Literal["thermodynamic"], Word] | tuple[Real, ...] = ()

    def build(self, layer: Layer, dims: int, defect: int | None) -> StochasticFlow:
        """A thermodynamic schedule stays empty here, since training has to measure it first."""
        region = None
        if self.margin is not None:
            region = Defect(_size(defect, "stochastic.margin")).surroundings(dims, self.margin)
        schedule = () if isinstance(self.schedule, str) else self.schedule
        return StochasticFlow(
            layer,
            self.levels,
            self.updates,
            self.overrelaxation,
            region=region,
            schedule=schedule,
            all_links_every=self.all_links_every,
        )


class SourceConfig(Section):
    loops: Annotated[tuple[Loop, ...], Field(min_length=1)] = ("plaquette",)
    weights: tuple[Real, ...] = ()
    planes: Annotated[Planes, Word] | None = None
    per_slice: bool = True
    reach: Natural | None = None

    def build(self, layer: Layer, dims: int) -> SourceFlow:
        planes = self.planes or default_planes(dims)
        source = LoopSum(self.loops, self.weights, planes=planes, per_slice=self.per_slice)
        return SourceFlow(layer, source, self.reach)


class WindowConfig(Section):
    margin: Natural = 1


def _size(defect: int | None, key: str) -> int:
    if defect is None:
        raise InputError(f"flow.{key} needs a defect: give prior.defect = {{ size = 2 }}")
    return defect


class FlowConfig(Section):
    sweeps: Count = 1
    alternation: Alternation = "rotate"
    phases: tuple[Natural, ...] = ()
    context: ContextConfig | None = None
    stochastic: StochasticConfig | None = None
    window: WindowConfig | None = None
    source: SourceConfig | None = None
    layers: Annotated[tuple[AnyLayer, ...], Field(min_length=1)] = (StapleConfig(),)

    @model_validator(mode="after")
    def _a_window_has_its_own_order(self) -> Self:
        if self.window and (len(self.layers), self.alternation, self.phases) != (1, "rotate", ()):
            raise ValueError("a window takes one entry in layers, and no alternation or phases")
        return self

    @model_validator(mode="after")
    def _a_source_has_one_sweep(self) -> Self:
        has_other_order = (self.sweeps, self.alternation, self.phases) != (1, "rotate", ())
        if self.source and (has_other_order or self.stochastic or self.window):
            raise ValueError(
                "a flow for a source takes layers and a context alone: at first order, further "
                "sweeps or levels would add nothing"
            )
        return self

    def build(
        self, dims: int, group: Group, beta_change: float, modules: Imported, defect: int | None
    ) -> Stack | Window:
        beta_per_update = beta_change / self.sweeps / len(self.layers)
        layers = []
        for entry in self.layers:
            # A layer that moves the whole field has neither a mask nor a context of its own.
            shared = entry if isinstance(entry, LayerConfig) else LayerConfig(use_context=False)
            mask = shared.mask.build(dims, self.alternation)
            table = shared.context or self.context
            context = table.build(modules) if table and shared.use_context else None
            setting = Setting(mask, context, group, beta_per_update, self.sweeps, modules)
            layers.append(entry.build(setting))
        layer = layers[0] if len(layers) == 1 else Chain(layers)
        if self.window:
            size = _size(defect, "window")
            return Window(cast(Coupling, layer), size, self.window.margin, self.sweeps)
        if self.alternation == "none" or not layer.masks:
            return Stack(layer, self.sweeps, [Frame(0, (0,) * dims)])
        flow = Stack(layer, self.sweeps, layer.masks[0].frames(self.phases))
        check_coverage(flow.masks)
        return flow

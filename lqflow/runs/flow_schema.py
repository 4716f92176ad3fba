"""The `[flow]` table of a config, and the layers that it stands for."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from lqflow.errors import InputError
from lqflow.flows.chain import Chain
from lqflow.flows.context import Context, Dtype
from lqflow.flows.layer import Layer
from lqflow.flows.residual.polynomial import PlaquetteResidual, Symmetry
from lqflow.flows.residual.staple import Staple
from lqflow.flows.stack import Stack
from lqflow.groups.group import Group
from lqflow.lattice.loop_masks import active_loop_choices, check_coverage
from lqflow.lattice.masks import LinkMask
from lqflow.runs.values import Count, Integer, Natural, Positive, Real, Section, Word, default_kind

Alternation = Annotated[Literal["rotate", "lead"], Word]
Widths = tuple[Annotated[Count, Field(le=1 << 16)], ...]
Loop = Annotated[str | tuple[Integer, ...], Word]


class MaskConfig(Section):
    orientations: tuple[Natural, ...] = (0,)
    width: Annotated[Count, Field(le=1024)] = 4
    phase: Natural = 0
    shift_axes: tuple[Natural, ...] = ()
    shifts: tuple[Integer, ...] = ()

    def build(self, dims: int, alternation: Alternation) -> LinkMask:
        mask = LinkMask(dims, **self.model_dump())
        # A location coupling has every orientation, whichever axis leads.
        return mask if len(mask.orientations) == dims else mask.alternation(alternation)[0]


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

    def build(self) -> Context:
        from lqflow.nets.network import Network  # Flax is slow to import

        shape = self.model_dump(exclude={"loops", "network", "dtype", "bias"})
        return Context(Network(self.network, **shape), self.loops, self.dtype, self.bias)


class Setting(NamedTuple):
    """What a layer's entry needs to know of the rest of the config."""

    mask: LinkMask
    context: Context | None
    group: Group
    beta_per_update: float


class LayerConfig(Section):
    mask: MaskConfig = MaskConfig()
    use_context: bool = True


class StapleConfig(LayerConfig):
    kind: Literal["staple"] = "staple"
    smearing: Annotated[Natural, Field(le=8)] = 1
    stout: Real | None = None
    nonlinear: bool = False
    scale: Positive = 1.0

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
    choice: Natural = 0
    bins: Count = 6
    coordinates: Annotated[Literal["polar", "cartesian"], Word] = "polar"

    def build(self, setting: Setting) -> Layer:
        from lqflow.flows.spectral import Spectral  # distrax is slow to import

        mask, context = setting.mask, setting.context or Context()
        choices = active_loop_choices(mask, self.loop)
        if self.choice >= len(choices):
            raise InputError(
                f"this mask has active loops 0 to {len(choices) - 1}, not {self.choice}"
            )
        return Spectral(
            mask, setting.group, context, choices[self.choice], self.bins, self.coordinates
        )


AnyLayer = Annotated[
    StapleConfig | ResidualConfig | SpectralConfig,
    Field(discriminator="kind"),
    default_kind("staple"),
]


class StochasticConfig(Section):
    levels: Count
    updates: Natural = 1
    overrelaxation: Natural = 1


class FlowConfig(Section):
    sweeps: Count = 1
    alternation: Alternation = "rotate"
    phases: tuple[Natural, ...] = ()
    context: ContextConfig | None = None
    stochastic: StochasticConfig | None = None
    layers: Annotated[tuple[AnyLayer, ...], Field(min_length=1)] = (StapleConfig(),)

    def build(self, dims: int, group: Group, beta_change: float) -> Stack:
        context, layers = self.context.build() if self.context else None, []
        beta_per_update = beta_change / self.sweeps / len(self.layers)
        for entry in self.layers:
            mask = entry.mask.build(dims, self.alternation)
            layers.append(
                entry.build(
                    Setting(mask, context if entry.use_context else None, group, beta_per_update)
                )
            )
        frames = layers[0].masks[0].frames(self.phases)
        flow = Stack(layers[0] if len(layers) == 1 else Chain(layers), self.sweeps, frames)
        check_coverage(flow.masks)
        return flow

"""What a config may say, and the objects that it stands for."""

import contextlib
import itertools
from typing import Annotated, Any, Literal, Self

import jax
import optax
from jaxtyping import PRNGKeyArray
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from lqflow.config.actions import named_action, term_names
from lqflow.config.custom import Name, Options
from lqflow.config.flow_schema import FlowConfig
from lqflow.config.values import Count, Extents, Fraction, Natural, Positive, Real, Section, Word
from lqflow.errors import InputError
from lqflow.flows.context import in_networks
from lqflow.flows.layer import Layer
from lqflow.flows.stack import Stack
from lqflow.flows.window import Window
from lqflow.groups.group import Group
from lqflow.io.gauge.prior import GaugeFiles
from lqflow.io.user_modules import Imported
from lqflow.lattice.action import Action
from lqflow.lattice.actions import ACTIONS
from lqflow.lattice.defects import Defect
from lqflow.lattice.derivatives import FieldFunction
from lqflow.lattice.extents import parse_lattice
from lqflow.models.chain_priors import chains_for
from lqflow.models.model import Model
from lqflow.models.priors import Haar, Prior
from lqflow.models.source_flow import SourceFlow
from lqflow.models.stochastic import StochasticFlow
from lqflow.runtime.memory import check_host_memory
from lqflow.runtime.precision import Precision
from lqflow.training.soap import soap
from lqflow.training.step import Estimator, Trainer

FORMAT = 1

ActionName = Annotated[str, AfterValidator(lambda text: " + ".join(term_names(text)))]


class DefectConfig(Section):
    size: Count
    coupling: Annotated[Real, Field(ge=0, le=1)] = 0.0


class QuarksConfig(Section):
    """A key that the prior leaves out is the target's, and else it has the default of `Quarks`."""

    kappa: Annotated[Real, Field(ge=0)] | None = None
    csw: Real | None = None
    twist: Real | None = None
    periodic: bool | None = None
    flavours: Count | None = None
    hasenbusch: tuple[Positive, ...] | None = None
    exact: bool | None = None
    sources: Count | None = None

    def added_to(self, action: FieldFunction) -> FieldFunction:
        from lqflow.quarks.action import Quarks  # other jobs start without importing them
        from lqflow.quarks.dirac import WilsonDirac

        if self.kappa is None:
            raise InputError("quarks need their hopping parameter: give target.quarks.kappa")
        if self.kappa == 0:
            return action
        gauge = Action.of(action)
        of_operator = {"kappa", "csw", "twist", "periodic"}
        numbers = self.model_dump(include=of_operator, exclude_none=True)
        dirac = WilsonDirac(**numbers, open_time=gauge.open_time)
        return gauge + Quarks(dirac, **self.model_dump(exclude=of_operator, exclude_none=True))


class ActionConfig(Section):
    """The keys that the target and the prior share."""

    c1: Real | None = None
    anisotropy: Positive | None = None
    defect: DefectConfig | None = None
    quarks: QuarksConfig | None = None
    custom: Name | None = None
    options: Options | None = None

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        """`custom` is the other way to name an action of one's own."""
        action = getattr(self, "action", None)
        if self.custom and self.c1 is not None:
            raise ValueError("c1 does not go with custom: give your own part its options")
        if self.custom and action != type(self).model_fields["action"].default:
            raise ValueError(
                'action does not go with custom: write a sum as action = "wilson + mine"'
            )
        is_ours = action and not self.custom and set(term_names(action)) <= ACTIONS.keys()
        if self.options and is_ours:
            raise ValueError("options go with custom, or with an action of your own")
        return self


class TargetConfig(ActionConfig):
    group: Annotated[str, AfterValidator(lambda name: Group(name).name)]
    beta: Real
    action: ActionName = "wilson"
    open_time: bool = False

    def build(self, modules: Imported) -> FieldFunction:
        action = named_action(
            self.custom or self.action,
            modules,
            beta=self.beta,
            c1=self.c1,
            anisotropy=self.anisotropy,
            open_time=self.open_time,
            defect=Defect(**self.defect.model_dump()) if self.defect else None,
            options=self.options,
            only_own=bool(self.custom),
        )
        return self.quarks.added_to(action) if self.quarks else action


class PriorConfig(ActionConfig):
    beta: Real = 0.0
    action: ActionName | None = None
    open_time: bool | None = None
    hmc_steps: Count | None = None
    updates: Count = 2
    overrelaxation: Natural = 1
    thermalisation: Natural = 100
    files: Annotated[
        tuple[str, ...], BeforeValidator(lambda paths: [paths] if isinstance(paths, str) else paths)
    ] = ()
    remove_sign: bool = False

    @model_validator(mode="after")
    def _has_the_beta_it_needs(self) -> Self:
        if self.files and not self.beta:
            raise ValueError("files need prior.beta, the coupling at which they were made")
        if self.defect and not self.beta:
            raise ValueError("a defect needs prior.beta, which is usually that of the target")
        if self.anisotropy and not self.beta:
            raise ValueError("an anisotropy needs prior.beta, which is usually that of the target")
        if self.quarks and self.quarks.kappa != 0 and not self.beta:
            raise ValueError("quarks need prior.beta, which is usually that of the target")
        return self

    def build(self, target: TargetConfig, modules: Imported) -> Prior:
        group = Group(target.group)
        if not self.beta:
            return Haar(group)
        own = self.model_dump(include={"beta", "anisotropy", "open_time"}, exclude_none=True)
        if self.action or self.custom or self.c1 is not None:
            own |= self.model_dump(include={"c1", "custom", "options"})
            own["action"] = self.action or "wilson"
        elif self.options:
            own["options"] = (target.options or {}) | self.options
        if self.quarks:
            changes = self.quarks.model_dump(exclude_none=True)
            own["quarks"] = (target.quarks or self.quarks).model_copy(update=changes)
        theory = target.model_copy(update=own | {"defect": self.defect or target.defect})
        action = theory.build(modules)
        if self.files:
            return GaugeFiles(group, action, self.files, remove_sign=self.remove_sign)
        counts = self.updates, self.overrelaxation, self.thermalisation
        return chains_for(group, action, *counts, self.hmc_steps)


class OptimizerConfig(Section):
    kind: Annotated[Literal["adam", "soap"], Word] = "adam"
    learning_rate: Positive = 0.01
    network_factor: Positive = 1.0
    schedule: Annotated[Literal["constant", "cosine", "stepwise"], Word] = "cosine"
    warmup: Natural = 10
    final_fraction: Fraction = 0.02
    drops: tuple[tuple[Count, Positive], ...] = ()
    b1: Fraction = 0.9
    b2: Fraction = 0.95
    epsilon: Positive = 1e-8
    clip: Positive | None = None

    @model_validator(mode="after")
    def _drops_are_stepwise(self) -> Self:
        if self.drops and self.schedule != "stepwise":
            raise ValueError('drops need schedule = "stepwise"')
        if any(a >= b for (a, _), (b, _) in itertools.pairwise(self.drops)):
            raise ValueError("drops must be in the order of their steps")
        return self

    def rate(self, steps: int) -> optax.Schedule:
        if self.schedule == "cosine":
            decay = optax.cosine_decay_schedule(self.learning_rate, steps, self.final_fraction)
        else:
            rates = [self.learning_rate, *(rate for _, rate in self.drops)]
            pieces = [optax.constant_schedule(rate) for rate in rates]
            decay = optax.join_schedules(pieces, [step for step, _ in self.drops])
        ramp = optax.linear_schedule(1 / (self.warmup + 1), 1.0, max(self.warmup, 1))
        return lambda step: ramp(step) * decay(step)

    def build(self, steps: int) -> optax.GradientTransformation:
        clip = optax.clip_by_global_norm(self.clip) if self.clip else optax.identity()
        adam = (soap if self.kind == "soap" else optax.adam)(
            self.rate(steps), self.b1, self.b2, self.epsilon
        )
        return optax.chain(clip, adam, optax.masked(optax.scale(self.network_factor), in_networks))


class TrainConfig(Section):
    lattice: Extents
    steps: Count = 400
    batch: Count = 4
    microbatch: Count | None = None
    estimator: Annotated[Estimator, Word] = "path"
    precision: Annotated[Precision, Word] = "single"
    order: Annotated[Real, Field(ge=0, le=2)] = 0.0
    ramp: Natural = 0
    seed: Natural = 0
    init: str | None = None
    checkpoint_every: Count = 100


class Config(Section):
    format: Count = FORMAT
    target: TargetConfig
    prior: PriorConfig = PriorConfig()
    flow: FlowConfig = FlowConfig()
    train: TrainConfig
    optimizer: OptimizerConfig = OptimizerConfig()

    @model_validator(mode="before")
    @classmethod
    def _a_source_trains_on_the_target(cls, tables: Any) -> Any:
        with contextlib.suppress(KeyError, TypeError):  # the tables report their own faults
            if tables["flow"]["source"] is not None:
                prior = {"beta": tables["target"]["beta"]} | tables.get("prior", {})
                return tables | {"prior": prior}
        return tables

    @model_validator(mode="after")
    def _a_source_has_one_theory(self) -> Self:
        own = self.prior.model_dump(include=set(TargetConfig.model_fields), exclude_none=True)
        if self.flow.source and own != {"beta": self.target.beta}:
            raise ValueError(
                "a flow for a source trains on fields of the target: leave "
                f"{', '.join(own)} out of [prior]"
            )
        return self

    def build_flow(self, modules: Imported = ()) -> Stack | Window:
        """The layers: of the whole flow, or of one level of a stochastic flow."""
        lattice = parse_lattice(self.train.lattice)
        group = Group(self.target.group)
        beta_change = (self.target.beta - self.prior.beta) / self._levels
        flow = self.flow.build(len(lattice), group, beta_change, modules, self._defect)
        flow.check_lattice(lattice)
        return flow

    @property
    def _levels(self) -> int:
        return self.flow.stochastic.levels if self.flow.stochastic else 1

    @property
    def _defect(self) -> int | None:
        defect = self.prior.defect or self.target.defect
        return defect.size if defect else None

    @property
    def measures_schedule(self) -> bool:
        return bool(self.flow.stochastic and self.flow.stochastic.schedule == "thermodynamic")

    def model(self, key: PRNGKeyArray, modules: Imported = ()) -> Model:
        """The untrained model. If the config `measures_schedule`, its steps are still equal."""
        layers = self.build_flow(modules)
        stochastic = self.flow.stochastic
        prior = self.prior.build(self.target, modules)
        action = self.target.build(modules)
        one_layer = sum(
            leaf.size for leaf in jax.tree.leaves(jax.eval_shape(layers.layer.init, key))
        )
        depth = layers.depth * self._levels
        lattice = parse_lattice(self.train.lattice)
        check_host_memory(16 * one_layer * depth, f"a flow of depth {depth}")
        flow: Layer | StochasticFlow | SourceFlow = layers
        if stochastic:
            flow = stochastic.build(layers, len(lattice), self._defect)
        if self.flow.source:
            flow = self.flow.source.build(layers.layer, len(lattice))
        return Model(flow, jax.jit(flow.init)(key), prior, action, lattice)

    def trainer(self, model: Model) -> Trainer:
        keys = {"batch", "microbatch", "estimator", "order", "precision", "ramp"}
        options = self.train.model_dump(include=keys)
        return Trainer(model, self.optimizer.build(self.train.steps), **options)

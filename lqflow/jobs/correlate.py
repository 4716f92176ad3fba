"""The connected correlator of an ensemble, with any flow for its source."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax

from lqflow.analysis.columns import Table
from lqflow.analysis.correlators import Correlator, analyse_correlator
from lqflow.errors import InputError
from lqflow.groups.group import Group
from lqflow.io.gauge.ensemble import Ensemble, read_ensemble
from lqflow.io.gauge.formats import open_stored
from lqflow.io.gauge.listing import Paths
from lqflow.io.gauge.payload import Stored
from lqflow.io.gauge.prior import files_of
from lqflow.io.gauge.recorded_action import other_recorded_action
from lqflow.io.gauge.sliced import LazyField
from lqflow.io.job_file import Job
from lqflow.jobs.identity import job_notes, job_settings
from lqflow.jobs.recording import NO_FIELDS, Recording, Saving
from lqflow.jobs.stored_files import listed_files, with_replicas
from lqflow.lattice.action import Action, ActionSum
from lqflow.lattice.derivatives import FieldFunction, function_text
from lqflow.lattice.extents import Lattice, parse_lattice
from lqflow.lattice.geometry import Field, PerField
from lqflow.lattice.loop_sum import LoopSum, default_planes
from lqflow.lattice.smoothing import ape_smear
from lqflow.models.model import Model
from lqflow.models.priors import Prior, source_of
from lqflow.runtime import devices, hosts
from lqflow.runtime.precision import Precision
from lqflow.sampling.correlating import CorrelatingStream, source_protocol
from lqflow.sampling.samples import Options, Progress

JOB = "correlate"

_DRAWS = 100
_OTHER_ACTION = (
    "the files' folder records {}, and the flow was told of {}, so the correlator is wrong. Give "
    "the whole action, or none"
)


def correlate(
    fields: Paths | Prior,
    flow: Model | None = None,
    *,
    observable: FieldFunction | None = None,
    source: FieldFunction | None = None,
    action: FieldFunction | None = None,
    out: str | os.PathLike[str] | None = None,
    lattice: str | Sequence[int] | None = None,
    group: str | None = None,
    remove_sign: bool = False,
    n: int | None = None,
    chains: int | None = None,
    seed: int = 0,
    precision: Precision = "double",
    progress: Progress = None,
    restart: bool = False,
) -> Correlator:
    """⟨O(t + d) Q(t)⟩_c at each distance d, on gauge files or on `n` fields from a prior.

    The `observable` O and the `source` Q are functions of a field whose last axis is time, such as
    `LoopSum()`. If O has no such axis, Q is averaged over time. Either is by default the other, or
    else the mean spatial plaquette of each slice. A `flow` is a model with a `SourceFlow`: it fixes
    Q, cuts the noise, and is exact for any parameters. It needs the files' `action`, which is by
    default the one that their folder records, or else the flow's own.

    With `out`, each field's numbers go to that folder, and the same call resumes. `chains` is that
    of `apply_run`, or for a prior the number to run. The other options are those of `read_gauge`
    and `sample_run`.
    """
    options = Options(lattice, n or 0, precision=precision, progress=progress)
    saving = Saving(out, seed, NO_FIELDS, restart) if out else None
    operators = Operators(flow, observable, source)
    if isinstance(fields, Prior):
        if action is not None or group is not None or remove_sign:
            raise InputError("`action`, `group` and `remove_sign` are for files, and not a prior")
        return _of_prior(fields, operators, replace(options, batch=chains), seed, saving)
    if n is not None:
        raise InputError("`n` is for a prior. To take fewer files, list those that you want")
    files = Files(read_ensemble(fields, chains), action, group, remove_sign)
    return correlate_files(files, operators, options, seed, saving)


@dataclass(frozen=True)
class Operators:
    """What is correlated. The observable is taken after `ape_steps` of smearing in space."""

    flow: Model | None
    observable: FieldFunction | None
    source: FieldFunction | None
    ape_steps: int = 0
    alpha: float = 0.5

    def __post_init__(self) -> None:
        for each in self.observable, self.source:
            if not (each is None or callable(each)):
                raise InputError(f"an operator is a function such as LoopSum(), not {each!r}")
        if self.flow is not None:
            own = source_protocol(self.flow).flow.source
            if self.source not in (None, own):
                raise InputError(f"this flow is for {own} as the source: leave out the source")
            object.__setattr__(self, "source", own)

    def on(self, lattice: Lattice) -> tuple[FieldFunction | None, FieldFunction]:
        """The observable, or None if it is the source, and the source."""
        observable = self.observable or self.source or LoopSum(planes=default_planes(len(lattice)))
        if self.ape_steps:
            observable = _Smeared(observable, self.ape_steps, self.alpha)
        source = self.source or observable
        return None if observable == source else observable, source

    def text(self, lattice: Lattice) -> str:
        observable, source = self.on(lattice)
        other = "itself" if observable is None else function_text(source)
        return f"{function_text(observable or source)} with {other}"


@dataclass(frozen=True)
class _Smeared:
    function: FieldFunction
    steps: int
    alpha: float

    def __call__(self, u: Field) -> PerField:
        if u.shape[-3] < 3:
            raise InputError("a slice of a two-dimensional lattice has no staples to smear with")
        in_space = [self.alpha] * (u.shape[-3] - 1)
        return self.function(ape_smear(u, [*in_space, 0], self.steps))

    def __str__(self) -> str:
        return f"{function_text(self.function)} after {self.steps} APE steps at α = {self.alpha:g}"


@dataclass(frozen=True)
class Files:
    """An ensemble, and what the user says of it. `correlate` explains each."""

    ensemble: Ensemble
    action: FieldFunction | None
    group: str | None
    remove_sign: bool

    def action_for(self, flow: Model | None) -> Action:
        """A plain correlator needs none."""
        if self.action is not None:
            return Action.of(self.action)
        return self.ensemble.action or (Action.of(flow.action) if flow else ActionSum(()))

    def geometry(self, lattice: object, flow: Model | None) -> tuple[Lattice, Group]:
        # Only a file that does not record its group takes the flow's.
        groups = [self.group] if self.group or not flow else [flow.prior.group, None]

        def first_file() -> Stored[LazyField]:
            errors = []
            for group in groups:
                try:
                    return open_stored(self.ensemble.files[0], lattice, group, self.remove_sign)  # type: ignore[arg-type]
                except InputError as error:
                    errors.append(error)
            raise errors[0]

        def of_first_file() -> tuple[int, ...]:
            first = first_file()
            if first.open_time or any(self.ensemble.open_time):
                raise InputError(
                    "a correlator is averaged over all time slices, and those differ in files "
                    "with open boundaries"
                )
            return first.u.shape

        shape = hosts.from_leader(of_first_file)
        return tuple(shape[:-3]), Group(f"su{shape[-1]}" if shape[-1] > 1 else "u1")


def correlate_files(
    files: Files, operators: Operators, options: Options, seed: int, saving: Saving | None
) -> Correlator:
    ensemble = files.ensemble
    if ensemble.mixed:
        raise InputError("the files' folders record different actions: take them one at a time")
    lattice, group = files.geometry(options.lattice, operators.flow)
    if files.action is not None and operators.flow is None:
        raise InputError("only a flow needs the files' action: give one, or leave the action out")
    action = files.action_for(operators.flow)
    prior = files_of(ensemble, group, action, files.remove_sign)
    options = replace(options, lattice=lattice, n=prior.count, batch=devices.count())
    stream = _stream(prior, operators, options, seed)
    notes = listed_files(ensemble, saving.folder, saving.folder.job()) if saving else {}
    table = with_replicas(_table(stream, operators, seed, saving, notes), ensemble)
    of_fields = (ensemble.difference,) if ensemble.difference else ()
    recorded = operators.flow and other_recorded_action(ensemble, action, lattice, group.n)
    of_flow = (_OTHER_ACTION.format(recorded, action),) if recorded else ()
    return analyse_correlator(table, lattice, of_fields, of_flow)


def _of_prior(
    prior: Prior, operators: Operators, options: Options, seed: int, saving: Saving | None
) -> Correlator:
    if options.lattice is None:
        raise InputError("fields from a prior need a lattice, such as '8x8x8x8'")
    lattice = parse_lattice(options.lattice)
    n = options.n or source_of(prior, lattice).limited(_DRAWS)
    # The default number of chains follows n, and must not when a job is extended.
    batch = options.batch or (saving.folder.job().get("chains") if saving else None)
    stream = _stream(prior, operators, replace(options, lattice=lattice, n=n, batch=batch), seed)
    return analyse_correlator(_table(stream, operators, seed, saving, {}), lattice)


def _stream(prior: Prior, operators: Operators, options: Options, seed: int) -> CorrelatingStream:
    flow = operators.flow
    if flow is not None and flow.prior.group != prior.group:
        raise InputError(f"the flow is for {flow.prior.group}, and the fields are {prior.group}")
    functions = operators.on(options.lattice)  # type: ignore[arg-type]
    return CorrelatingStream(jax.random.key(seed), prior, flow, *functions, options)


def _table(
    stream: CorrelatingStream, operators: Operators, seed: int, saving: Saving | None, notes: Job
) -> Table:
    if saving is None:
        return stream.table()
    settings = job_settings(stream.model, stream, NO_FIELDS, seed)
    settings["job"] = JOB
    if "files" in notes:
        del settings["prior"]["paths"]  # more files may follow
    notes = notes | job_notes(stream, weighted=stream.source.log_weights is not None)
    notes["operators"] = operators.text(stream.lattice)
    return Recording(stream.model, stream, saving, str, settings, notes).run()

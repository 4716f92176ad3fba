"""`lqflow correlate`."""

from pathlib import Path
from typing import Annotated

import typer

from lqflow.cli import flags, machine, shell
from lqflow.cli.flags import flag
from lqflow.cli.quarks import SeaQuarks
from lqflow.cli.theory import ActionFlags
from lqflow.errors import InputError

_ALPHA = 0.5


@machine.on_split_devices
def correlate(
    context: typer.Context,
    files: flags.Files,
    *,
    flow: Annotated[
        str | None, flag("RUN|NAME", "A flow for the source, such as su3-4d-slice.")
    ] = None,
    observable: Annotated[
        str | None,
        flag(
            "NAME",
            "spatial_plaquette, temporal_plaquette or plaquette; the same for a rectangle, square, "
            "chair or crown; or a function from --module. [default: the source]",
        ),
    ] = None,
    source_operator: Annotated[
        str | None,
        flag(
            "NAME",
            "The other operator. [default: the flow's, the observable, or spatial_plaquette]",
            "--source",
        ),
    ] = None,
    ape_steps: Annotated[int, flag("N", "Smear each slice for the observable.", min=0)] = 0,
    alpha: Annotated[float, flag("WEIGHT", "The weight of that APE smearing.")] = _ALPHA,
    out: Annotated[
        Path | None, flags.job_folder("Keep each file's numbers here, to resume and to report.")
    ] = None,
    restart: flags.Restart = False,
    theory: ActionFlags,
    quarks: SeaQuarks,
    sources: flags.Sources = None,
    lattice: flags.FileLattice = None,
    group: flags.FileGroup = None,
    remove_sign: flags.RemoveSign = False,
    chains: flags.FileChains = None,
    precision: flags.Precision = "double",
    seed: flags.Seed = None,
    as_json: flags.Json = False,
    modules: flags.Modules = None,
) -> None:
    """Measure the connected correlator of two operators on time slices, at every distance.

    A flow cuts its noise, and needs the action of the files. If their folder records none, that is
    the flow's own, unless --beta and its options give another.
    """
    from lqflow.analysis.correlators import subject_of
    from lqflow.config.loading import load_on_all_hosts
    from lqflow.config.observables import slice_operator
    from lqflow.io.gauge.ensemble import read_ensemble
    from lqflow.io.user_modules import import_on_all_hosts
    from lqflow.jobs.correlate import Files, Operators, correlate_files
    from lqflow.jobs.recording import NO_FIELDS, Saving
    from lqflow.quarks.action import with_sources
    from lqflow.reports.summaries import Summary, of_correlator
    from lqflow.sampling.samples import Options

    if restart and not out:
        raise InputError("--restart needs --out, the folder of the job")
    if alpha != _ALPHA and not ape_steps:
        raise InputError("--alpha needs --ape-steps, the number of steps of that smearing")
    imported = import_on_all_hosts(modules or ())
    model = None if flow is None else load_on_all_hosts(flow, imported)
    operators = Operators(
        model,
        slice_operator(observable, imported) if observable else None,
        slice_operator(source_operator, imported) if source_operator else None,
        ape_steps,
        alpha,
    )
    action = None
    if theory != ActionFlags(context) or quarks.are_given:
        action = quarks.added_to(theory.built(False, None))
    stored = Files(read_ensemble(files, chains), action, group, remove_sign)
    if sources:
        action = with_sources(stored.action_for(model), sources)
        stored = Files(stored.ensemble, action, group, remove_sign)
    saving = Saving(out, seed, NO_FIELDS, restart, flags.remembered(context)) if out else None
    options = Options(lattice, 0, precision=precision)
    found = correlate_files(stored, operators, options, seed or 0, saving)
    title = subject_of(found, operators.text(found.lattice))
    if model:
        title += f", under {stored.action_for(model)}"
    shell.report_estimates(as_json, *Summary({}, f"{title}.").then(of_correlator(found)))

"""`lqflow measure`."""

import functools
import math
import warnings
from pathlib import Path
from typing import Annotated

import lqflow
from lqflow.cli import flags, machine, shell
from lqflow.cli.flags import flag, switch
from lqflow.cli.quarks import Quark
from lqflow.errors import InputError


@functools.partial(machine.on_split_devices, fields_at_once=lambda _: 1)
def measure(
    files: flags.Files,
    lattice: flags.FileLattice = None,
    group: flags.FileGroup = None,
    remove_sign: flags.RemoveSign = False,
    measure: flags.Measure = None,
    stout_steps: Annotated[int, flag("N", "Measure again after smearing.", min=0)] = 0,
    rho: Annotated[float, flag("WEIGHT", "The weight of that stout smearing.")] = 0.1,
    flow_time: Annotated[
        float | None, flag("TIME", "Measure again after the Wilson flow, and find t0 and w0.")
    ] = None,
    flow_step: flags.FlowStep = 0.02,
    precision: flags.Precision = "double",
    as_json: flags.Json = False,
    chains: flags.FileChains = None,
    open_time: flags.FileBoundary = False,
    csv: Annotated[Path | None, flag("FILE", "Also write a row for each file here.")] = None,
    flow_reference: flags.FlowReference = 0.3,
    combine: Annotated[
        bool, switch("--combine", "Average files even if they look like several ensembles.")
    ] = False,
    modules: flags.Modules = None,
    *,
    quark: Quark,
) -> None:
    """Measure the plaquette, Polyakov loop, clover energy and charge of gauge files.

    Mesons and the condensate take the quark that the files' folder records, or that of --kappa.
    """
    if not 0 < flow_reference < math.inf:
        raise InputError(f"--flow-reference is a positive number, not {flow_reference:g}")
    from lqflow.analysis.stages import stage_means
    from lqflow.config.observables import OF_QUARKS, named_observables, with_real_values
    from lqflow.io.files import write_atomically
    from lqflow.io.gauge.ensemble import read_ensemble
    from lqflow.io.gauge.kinds import MixedFilesWarning
    from lqflow.io.measurement_table import as_csv, check_replaceable
    from lqflow.io.user_modules import import_on_all_hosts
    from lqflow.jobs.measure import FileMeasurement, may_average
    from lqflow.lattice.stages import Measurement
    from lqflow.reports import summaries
    from lqflow.runtime.hosts import from_leader, is_leader

    imported = import_on_all_hosts(modules or ())
    has_quark = bool(set(measure or ()) & set(OF_QUARKS))
    if not has_quark:
        named_observables(measure, modules=imported)  # refuses a name before any file is read
        if quark != Quark():
            raise InputError(f"a quark serves only --measure {', '.join(OF_QUARKS)}: give one")
    if csv:
        from_leader(lambda: check_replaceable(csv, measure or ()))
    # The files are compared further down, when the plaquettes of all of them are known.
    with warnings.catch_warnings(action="ignore", category=MixedFilesWarning):
        ensemble = read_ensemble(files, chains)

    valence = None
    if has_quark:
        valence = quark.dirac(next((each.dirac for each in ensemble.quarks or ()), None))
    named = named_observables(measure, valence, imported)
    extra = {name: with_real_values(function) for name, function in named.items()}
    measurement = Measurement(
        extra, stout_steps, rho, flow_time, flow_step, flow_reference, precision
    )
    job = FileMeasurement(ensemble, measurement, lattice, group, remove_sign, open_time)
    results, failures = job.run()
    means = {}
    if may_average(ensemble, results, combine):
        means = stage_means(measurement, results, ensemble.tempered)
    summary = summaries.of_files(ensemble, results, failures, means)
    if flow_time is not None and means:
        n = lqflow.Group(results[0]["group"]).n
        summary = summary.then(summaries.of_reference(flow_reference, n))
    if valence:
        summary = summary.then(summaries.of_valence_quark(valence))
    shell.report_estimates(as_json, *summary)
    if csv and is_leader():
        write_atomically(csv, as_csv(results))
    if failures:
        raise InputError(f"{len(failures)} of {len(ensemble.files)} files could not be measured")

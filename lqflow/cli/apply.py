"""`lqflow apply`."""

from pathlib import Path
from typing import Annotated

import typer

from lqflow.cli import flags, machine, shell
from lqflow.cli.quarks import with_flag_sources


@machine.on_split_devices
def apply(
    context: typer.Context,
    source: flags.Source,
    files: flags.Files,
    out: Annotated[Path, flags.job_folder("For the flowed files and weights.")],
    format: flags.Format = None,
    measure: flags.Measure = None,
    lattice: flags.FileLattice = None,
    remove_sign: flags.RemoveSign = False,
    sources: flags.Sources = None,
    precision: flags.Precision = "double",
    seed: flags.Seed = None,
    as_json: flags.Json = False,
    chains: flags.FileChains = None,
    modules: flags.Modules = None,
    restart: flags.Restart = False,
) -> None:
    """Flow an ensemble to the model's target action. Run the same command again to resume.

    The files must follow the action of the model's prior, and that includes any quarks.
    """
    from lqflow.config.loading import load_on_all_hosts
    from lqflow.config.observables import observables_under
    from lqflow.io.gauge.ensemble import read_ensemble
    from lqflow.io.user_modules import import_modules
    from lqflow.jobs.apply import apply_to_ensemble
    from lqflow.jobs.recording import Saving
    from lqflow.reports.summaries import of_reweighting
    from lqflow.sampling.samples import Options

    model = with_flag_sources(load_on_all_hosts(source, modules or ()), sources)
    ensemble = read_ensemble(files, chains)
    n = len(ensemble.names)
    measured = observables_under(model.action, measure, import_modules(modules or ()))
    options = Options(lattice, n, observables=measured, precision=precision)
    saving = Saving(out, seed, format, restart, flags.remembered(context))
    found = apply_to_ensemble(model, ensemble, remove_sign, options, saving)
    data, text = of_reweighting(found)
    shell.report_estimates(as_json, data, f"{text}\nThe weights are in {out / 'weights.csv'}.")

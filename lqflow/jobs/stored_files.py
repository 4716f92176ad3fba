"""What the jobs on an ensemble of gauge files share."""

import numpy as np

from lqflow.analysis.columns import Table
from lqflow.errors import InputError
from lqflow.io.gauge.ensemble import Ensemble
from lqflow.io.job_file import Job
from lqflow.io.sample_folder import SampleFolder


def listed_files(ensemble: Ensemble, folder: SampleFolder, job: Job) -> Job:
    """The files with their chains and weights, after checking those that the job has done."""
    rows = folder.rows(job) if "files" in job else None
    flowed = int(rows.samples[-1]) + 1 if rows else 0
    done = min(flowed, len(ensemble.names))
    found: Job = {
        "files": [str(path.resolve()) for path in ensemble.files],
        "file_chains": ensemble.chains,
        "file_log_weights": ensemble.log_weights or [0.0] * len(ensemble.names),
    }
    if job.get("files", [])[:done] != found["files"][:done]:
        raise InputError(f"{folder.path} holds the flow of other files: use another folder")
    weights = job.get("file_log_weights") or found["file_log_weights"]
    if not np.allclose(weights[:done], found["file_log_weights"][:done], rtol=1e-9, atol=1e-6):
        raise InputError(
            f"the files have other weights than when they were flowed into {folder.path}: use "
            "another folder"
        )
    # A call with fewer files leaves the rows of the others, and so must leave their names.
    return {key: values + job.get(key, [])[len(values) : flowed] for key, values in found.items()}


def with_replicas(table: Table, ensemble: Ensemble) -> Table:
    """The chains of tempered files are their replicas already."""
    return table._replace(replicas=np.zeros(len(table.chains))) if ensemble.tempered else table

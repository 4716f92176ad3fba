"""Whether gauge files follow the action that their folders record."""

import warnings

from lqflow.errors import GaugeFileWarning
from lqflow.io.description import agree, describe
from lqflow.io.fingerprints import action_fingerprint, same
from lqflow.io.gauge.ensemble import Ensemble
from lqflow.io.gauge.prior import GaugeFiles
from lqflow.io.theory import theory_text
from lqflow.lattice.action import Action, couplings_of
from lqflow.lattice.extents import Lattice
from lqflow.models.priors import Prior


def other_recorded_action(
    ensemble: Ensemble, action: Action, lattice: Lattice, n: int
) -> str | None:
    """The theory that the folders record, in words, if they record another than `action`."""
    if not ensemble.actions:
        return None
    recorded = ensemble.actions[0]
    couplings = couplings_of(action)
    if ensemble.action and couplings and couplings_of(ensemble.action):
        fits = couplings == couplings_of(ensemble.action)
    elif ensemble.action or recorded["fingerprint"]:
        theirs = recorded["fingerprint"] or action_fingerprint(ensemble.action, lattice, n)  # type: ignore[arg-type]
        fits = same(theirs, action_fingerprint(action, lattice, n), up_to_a_constant=True)
    else:
        fits = agree(recorded["description"], describe(getattr(action, "function", action)))
    return None if fits else theory_text(recorded["description"])


def warn_of_other_training_files(prior: Prior, lattice: Lattice) -> None:
    if not isinstance(prior, GaugeFiles):
        return
    action = Action.of(prior.action)
    if recorded := other_recorded_action(prior._ensemble, action, lattice, prior.group.n):
        message = (
            f"the files' folder records {recorded}, and the config takes them for {action}: the "
            "flow will be trained for the wrong fields"
        )
        warnings.warn(message, GaugeFileWarning, stacklevel=3)

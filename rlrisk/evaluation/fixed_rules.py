"""A domain's fixed rule, measured as a run is and shown beside the runs."""

from rlrisk.evaluation import assessment
from rlrisk.runs.hooks import Result
from rlrisk.runs.parts import Setup


def rule_results(setup: Setup, steps: int, seed: int, prefix: str) -> Result:
    """Measure the rule that `setup.sampler` follows, and put `prefix` before each key."""
    found = assessment.assess(setup, assessment.EVALUATION, seed, steps)
    entries = assessment.tail_entries(setup, found.sampled)
    entries |= assessment.measure_entries(setup, found.sample.totals)
    for moment in ("mean", "variance"):
        estimate, *interval = getattr(found.sampled, moment)
        entries |= {moment: estimate, f"{moment}_interval": interval}
    return {prefix + key: value for key, value in entries.items()}


def rule_row(result: Result, prefix: str, name: str) -> Result:
    """Turn those entries of a run's result into a row of the table of results."""
    own = {key.removeprefix(prefix): each for key, each in result.items() if key.startswith(prefix)}
    return own | {"name": name}

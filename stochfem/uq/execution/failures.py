"""What ``on_failure`` means, in every driver that takes it."""

from stochfem import _checks
from stochfem._errors import warn
from stochfem.uq.execution.answers import Failure

MOST_FAILURES_AT_START = 64  # If all of these fail, the fault is the model's and skipping is no remedy.
SKIP_REMEDY = " If only some samples fail, on_failure='skip' goes on without them."
NEEDS_SKIP = "it has skipped failed samples, so it needs on_failure='skip'"


def skips(on_failure: str) -> bool:
    """Whether a study goes on without its failed samples."""
    return _checks.choice("on_failure", on_failure, ("stop", "skip")) == "skip"


def warn_of_skipped(failed: int, tried: int, example: Failure | None, remark: str = "") -> None:
    if failed:
        warn(
            f"{failed:,} of {tried:,} samples failed and were skipped; result.failed lists them. "
            "Failures seldom come at random, so the statistics may be biased by more than their errors show."
            + remark
            + (f" Sample {example.sample}: {example.reason}" if example else "")
        )

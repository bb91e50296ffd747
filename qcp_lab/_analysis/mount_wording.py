"""Why dials or wedges have widened a run's intervals, in words."""

from collections.abc import Iterator

from .._files.words import listed
from .finding import Finding, finding
from .mounts import coupling_of
from .numbers import Analysis


def on_the_mounts(run: Analysis) -> Iterator[Finding]:
    if steps := run.record.course.dial_steps_deg:
        dials = listed(f"{step:g}° for {name}" for name, step in steps.items())
        text = (
            f"A plate that is turned by hand lands anywhere within its dial's step ({dials}), and many photons share "
            "each turn. The intervals and the test of agreement allow for that."
        )
        yield finding("detail", text, "The intervals include the error of turning the plates by hand.")
    if coupling := coupling_of(run.record):
        text = (
            "The sum over the detectors changed between settings, as if each coupling moved by about "
            f"{100 * coupling:.1f} %. A wedged plate or an unsteady source does that. The intervals of balanced rates, "
            "their advantages and a measured overlap allow for it."
        )
        yield finding("caveat", text, "The detectors' coupling changed between settings, which widens the intervals.")

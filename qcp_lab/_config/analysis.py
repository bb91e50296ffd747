"""`analysis`: how to read a lab's own files."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from .fields import AnyCase, Positive, Real, Role, Section, Share, Whole, any_case, key

TagFormat = Literal[
    "ptu", "pt2", "pt3", "ht2", "ht3", "picoharp-t2", "qutag", "qutag-raw", "s15", "s15-legacy", "tdc1", "swabian",
    "ttbin", "npy", "npz", "text",
]  # fmt: skip
Column = Literal["trial", "change_point", "position", "strength", "outcome"]
_Channel = Whole | Annotated[str, Field(pattern=r"^(sync|marker[1248])$"), AnyCase]
_Outcome = Annotated[
    Literal["0", "phi", "I", "lost", "multi", "conclusive"],
    BeforeValidator(lambda code: "I" if code in ("i", "I") else any_case(str(code))),
]


class TagsConfig(Section):
    """How to read the [time tags](analysis.md#time-tags) of an experiment whose own electronics fed forward."""

    channels: dict[Role | Literal["trial_start", "change_point"], _Channel] = key(
        "The channel of `herald`, of each of the layout's detectors, of `trial_start` and of `change_point`. "
        "`herald` and `change_point` may be left out. A channel is an input's number, `sync`, or `marker1`, 2, 4 or 8."
    )
    format: Annotated[TagFormat, AnyCase] | None = key(
        "The [format](files.md#tag-formats), for a file that does not say it.", None
    )
    tick_ps: Positive | None = key(
        "The unit of time in a text, NumPy or quTAG file that states none. Left out: 1 ps.", None
    )
    delays_ns: dict[Role | Literal["trial_start", "change_point"], Real] = key("How late each channel's tags are.", {})
    change_points: str | None = key(
        "A file with a table of each trial's true `change_point`, if no channel marks it.", None
    )
    simulated: bool = key("Marks the result as simulated, which a tag file cannot say itself.", False)


class AnalysisConfig(Section):
    """The test of agreement, and the layout of a lab's own files."""

    level: Share = key("The data disagree with their prediction if the p-value is below this.", 0.01, gt=0, lt=1)
    columns: dict[Column, str] = key("For a photon table with other headers: your header for each of our columns.", {})
    outcomes: dict[str, _Outcome] = key(
        "For a photon table with other codes: our outcome (`0`, `phi`, `I`, `lost` or `multi`), or the detector "
        "`conclusive`, for each of your codes.",
        {},
    )
    readings: Annotated[Literal["counts", "power"], AnyCase] | None = key(
        "What a [sheet of readings](teaching.md#a-sheet-of-readings) holds. Left out: its comment `# readings:` must "
        "say.",
        None,
    )
    dial_deg: Positive | None = key(
        "For such a sheet: the smallest step that you can set on a dial. Left out: that of a `ManualMount`, or none.",
        None,
        le=5,
    )
    tags: TagsConfig | None = key("For a time-tag file.", None)

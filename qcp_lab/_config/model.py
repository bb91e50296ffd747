"""The whole config, and the checks that span its sections."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from qcp_protocols import InputError, strengths
from qcp_protocols.optics import LAYOUTS, PHASE, Layout, LayoutName
from qcp_protocols.theory import LostPhoton

from .analysis import AnalysisConfig
from .bench import BenchConfig, MockConfig
from .fields import (
    BY_DETECTOR,
    EVERY_OTHER,
    Amount,
    AnyCase,
    KeyProblem,
    Positive,
    Section,
    Share,
    Whole,
    any_case,
    key,
    name_or,
)
from .instruments import InstrumentsConfig
from .protocol import ProtocolConfig

MAX_TRIALS = 4_000_000_000
ChangePointMode = Literal["random", "balanced", "external"]
_OPTIONAL: Any = Field({}, validate_default=True)
_OTHER_ROLES = ("herald", "trial_start", "change_point")


class RunConfig(Section):
    """How the trials are taken."""

    trials: Whole = key("The number of trials in each run.", 10_000, ge=1, le=MAX_TRIALS)
    schedule: Annotated[Literal["stream", "batched", "hardware"], AnyCase] = key(
        "`stream` takes one trial at a time. `batched` takes blocks of trials, which suits motorised mounts. "
        "`hardware` leaves it to the [sequencer](sequencer.md).",
        "stream",
    )
    change_point: Annotated[ChangePointMode | Whole, name_or(ChangePointMode, (int, float), "a position")] = key(
        "Where each trial's change is. `balanced` takes each position equally often, and a number fixes it. With "
        "`external`, the source decides and does not tell, so the verdicts are not scored.",
        "random",
    )
    lost_photon: Annotated[LostPhoton, AnyCase] | None = key(
        "What to do when a herald has no click, or several. `retry` measures the photon again, which is "
        "post-selection. `inconclusive` counts it like an outcome I. Left out: `retry`, or `inconclusive` with an "
        "external source.",
        None,
    )
    balance_detectors: bool = key(
        "Discards clicks of the better detectors at random, until all are as efficient as the worst. It needs "
        "`lost_photon: retry`.",
        False,
    )
    seed: Whole | None = key(
        "Fixes the random numbers, so that a dry run can be repeated. Left out: a new seed is drawn, and saved with "
        "the run.",
        None,
        ge=0,
        lt=2**63,
    )
    block_trials: Whole | None = key(
        "The number of trials in a block of `batched`. Left out: a quarter of the run, or all of it with plates "
        "that are turned by hand, or else a round. A block never has more than 2 million / n trials.",
        None,
        ge=1,
    )
    round_trials: Whole | None = key(
        "The runs of a sweep [alternate](advantage.md#alternate-the-runs) after this many trials, in a new random "
        "order in each round. Left out: each run is finished before the next begins.",
        None,
        ge=1,
    )
    measure_overlap: bool = key(
        "[Measures each overlap](advantage.md#measure-the-overlap) before and after its runs.", False
    )
    lock_every_s: Positive | None = key(
        "[Corrects the interferometer's phase](lock.md) this often, with the element `phase`. A mock has a piezo if "
        "this is set. Left out: no lock.",
        None,
    )
    lock_photons: Whole = key(
        "How many clicks each correction counts. 1,800 fix the phase to 1.4°.", 1_800, ge=100, le=10**7
    )
    lock_patience_s: Amount = key("For how long a run that has lost its lock waits and tries again.", 300.0)
    deadline_ms: Positive | None = key("The result counts how often the feed-forward took longer than this.", None)
    stop_above_wrong_rate: Share | None = key(
        "The run stops, and can be resumed, once its recent wrong rate is clearly above this share of the trials.", None
    )
    attempts: Whole = key("How often a step is tried before a fault stops the run.", 5, ge=1, le=100)

    @property
    def external(self) -> bool:
        return self.change_point == "external"

    @property
    def rule(self) -> LostPhoton:
        return self.lost_photon or ("inconclusive" if self.external else "retry")

    @model_validator(mode="after")
    def _commands_the_source_where_it_must(self) -> Self:
        if self.external and self.schedule == "batched":
            raise KeyProblem("schedule", "is batched, which needs a source that we command, not an external one")
        if self.external and self.lost_photon == "retry":
            raise KeyProblem("lost_photon", "is retry, which needs a source that we command, not an external one")
        if self.external and self.stop_above_wrong_rate is not None:
            raise KeyProblem("stop_above_wrong_rate", "needs the true change points, which an external source hides")
        if self.balance_detectors and self.rule != "retry":
            problem = "measures a photon again when it discards a click, so it needs lost_photon: retry"
            raise KeyProblem("balance_detectors", f"{problem} and a source that we command")
        return self


class CalibrationConfig(Section):
    """Where calibrations are kept, and which one a run uses."""

    use: str = key(
        "`latest` takes the newest calibration with this config's `name`, if there is one. You can also give `none`, "
        "or a file.",
        "latest",
    )
    folder: str | None = key(
        "Where the calibration files are. Left out: a folder `calibrations` beside `log.database`, even if `--db` "
        "names another.",
        None,
    )
    photons: Whole = key(
        "How many heralds `calibrate` counts at each point of a scan. At each setting of a run, it counts twice as "
        "many.",
        50_000,
        ge=1000,
        le=10**8,
    )


class LogConfig(Section):
    """Where runs go."""

    database: str = key("The QCoDeS database. It is made if it is not there.", "logs/qcp.db", pattern=r"^[^\x00]+$")


@dataclass(frozen=True)
class Source:
    """Where a config came from. That makes no two configs unequal."""

    file: Path | None = field(default=None, compare=False)
    overridden: tuple[str, ...] = field(default=(), compare=False)
    """The dotted keys that were set over the file's."""


class Config(Section):
    """An experiment. Get one from `load_config`. Relative paths start at `folder`."""

    name: str = key(
        "The experiment's name in the log. Calibrations are found by it too.", "qcp", min_length=1, max_length=200
    )
    protocol: ProtocolConfig
    run: RunConfig = _OPTIONAL
    bench: BenchConfig = _OPTIONAL
    mock: MockConfig = _OPTIONAL
    instruments: InstrumentsConfig = _OPTIONAL
    calibration: CalibrationConfig = _OPTIONAL
    log: LogConfig = _OPTIONAL
    analysis: AnalysisConfig = _OPTIONAL
    _source: Source = PrivateAttr(default_factory=Source)
    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def layout(self) -> Layout:
        return LAYOUTS[self.bench.layout]

    @model_validator(mode="before")
    @classmethod
    def _one_number_serves_every_detector(cls, data: Any) -> Any:
        bench = data.get("bench") if isinstance(data, dict) else None
        name = any_case(bench.get("layout") if isinstance(bench, dict) else getattr(bench, "layout", None))
        detectors = LAYOUTS[name if name in get_args(LayoutName) else "two-plate"].detectors
        for section in ("bench", "mock") if isinstance(data, dict) else ():
            for group in BY_DETECTOR if isinstance(data.get(section), dict) else ():
                given = data[section].get(group, {})
                values = dict(given) if isinstance(given, dict) else {EVERY_OTHER: given}
                if EVERY_OTHER in values:
                    values = dict.fromkeys(detectors, values.pop(EVERY_OTHER)) | values
                    data = data | {section: data[section] | {group: values}}
        return data

    @model_validator(mode="after")
    def _has_its_layouts_strategy(self) -> Self:
        given = self.protocol.model_fields_set
        if "strategy" not in given:
            # It stays a default, so that it follows an override of the layout.
            values: dict[str, Any] = vars(self.protocol) | {"strategy": self.layout.usual_strategy}
            object.__setattr__(self, "protocol", ProtocolConfig.model_construct(given, **values))
        # An interferometer makes every strength.
        for n, strategy, overlap, feed_forward in () if self.layout.arm else self.protocol.points:
            n += self.protocol.allow_no_change
            wanted = strengths(n=n, overlap=overlap, strategy=strategy, feed_forward=feed_forward)
            try:
                self.layout.angles_deg(overlap, np.unique(wanted))
            except InputError as error:
                raise KeyProblem(
                    f"protocol.{'strategy' if overlap else 'overlap'}", f"does not fit. {error}"
                ) from error
        return self

    @model_validator(mode="after")
    def _follows_a_counter_of_singles(self) -> Self:
        if self.instruments.gives_singles:
            if self.bench.heralded and "heralded" in self.bench.model_fields_set:
                raise KeyProblem("bench.heralded", "is true, but the counter's options have no herald")
            object.__setattr__(self, "bench", self.bench.model_copy(update={"heralded": False}))
        detector = self.instruments.detector
        needs_a_window = self.bench.heralded or self.analysis.tags or (detector and detector.channels)
        for section in ("bench", "mock"):
            if needs_a_window and not getattr(self, section).window_ns:
                raise KeyProblem(f"{section}.window_ns", "must be above 0, except for a counter of singles")
        return self

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        position, last = self.run.change_point, min(self.protocol.lengths) + self.protocol.allow_no_change
        if isinstance(position, int) and not 1 <= position <= last:
            raise KeyProblem("run.change_point", f"is {position}, but it must lie between 1 and {last}")
        if self.run.lock_every_s and (self.run.external or not self.layout.arm):
            raise KeyProblem("run.lock_every_s", "needs an interferometer, and a source that we command")
        detector = self.instruments.detector
        has_a_herald = "herald" in detector.channels if detector and detector.channels else self.bench.heralded
        if self.run.measure_overlap and (self.run.external or not has_a_herald):
            raise KeyProblem("run.measure_overlap", "needs a herald, and a source that we command")
        for same in {"layout", "modulators"} & self.mock.model_fields_set:
            if getattr(self.mock, same) != getattr(self.bench, same):
                raise KeyProblem(f"mock.{same}", f"differs from bench.{same}, so the plan's angles would not fit")
        _check_the_names(self)
        if self.instruments.present:
            if missing := [name for name in commanded_elements(self) if name not in self.instruments.elements]:
                raise KeyProblem("instruments.elements", f"lacks {', '.join(missing)}")
            if self.run.external and self.instruments.source is None and self.run.schedule != "hardware":
                raise KeyProblem("instruments", "needs a source, to step an external source from photon to photon")
        for name in (name for name, element in self.instruments.elements.items() if element.line):
            if self.layout.arm or len(set(self.protocol.overlaps)) > 1 or 1 in self.protocol.overlaps:
                problem = "has only two levels. So it needs the one-plate layout, and one overlap, below 1"
                raise KeyProblem(f"instruments.elements.{name}.line", problem)
            if name == "analyzer" and any(self.protocol.tilt):
                raise KeyProblem("protocol.tilt_deg", "needs a plate or a modulator, and analyzer is a digital line")
        if self.run.schedule == "hardware":
            self.instruments.check_the_sequencer(self.protocol.hypotheses, self.layout)
        return self


def _check_the_names(config: Config) -> None:
    """Every element and detector that it names must be one of its layout's."""
    layout, bench, mock = config.layout, config.bench, config.mock
    elements: dict[str, Collection[str]] = {
        "instruments.elements": [name for name in config.instruments.elements if name != PHASE or not layout.arm],
        "mock.v_pi": [name for name in mock.v_pi if name != PHASE or not layout.arm],
        "mock.gain": mock.gain,
        "mock.wedge": mock.wedge,
        "mock.reversed": mock.reversed,
        "mock.drift_deg_per_hour": [name for name in mock.drift_deg_per_hour if name != PHASE or not layout.arm],
    }
    detectors: dict[str, Collection[str]] = {"mock.swapped": mock.swapped, "mock.delays_ns": mock.delays_ns}
    for section, values in (("bench", bench), ("mock", mock)):
        for group in ("offsets_deg", "retardance_error_deg", "modulators"):
            elements[f"{section}.{group}"] = getattr(values, group)
        detectors |= {f"{section}.{group}": getattr(values, group) for group in BY_DETECTOR}
    taggers = {"instruments.detector": config.instruments.detector, "analysis.tags": config.analysis.tags}
    for section, tagger in taggers.items():
        if tagger:
            detectors |= {f"{section}.channels": tagger.channels, f"{section}.delays_ns": tagger.delays_ns}
    for groups, known in ((elements, layout.elements), (detectors, tuple(layout.detectors))):
        for group, names in groups.items():
            if foreign := [name for name in names if name not in (*known, *_OTHER_ROLES)]:
                raise KeyProblem(f"{group}.{foreign[0]}", f"is not in the {bench.layout} layout: {', '.join(known)}")
    for section, tagger in taggers.items():
        # A detector that does its own coincidences needs no channels.
        if tagger and (tagger.channels or tagger is config.analysis.tags):
            _check_the_channels(f"{section}.channels", tagger.channels, layout)


def _check_the_channels(key: str, channels: Mapping[Any, Any], layout: Layout) -> None:
    if missing := [name for name in layout.detectors if name not in channels]:
        raise KeyProblem(key, f"lacks {', '.join(missing)}")
    if len(set(channels.values())) < len(channels):
        raise KeyProblem(key, "gives two roles the same channel")


def source_of(config: Config) -> Source:
    return config._source


def resolve(config: Config, path: str) -> Path:
    """A path that the config gives. It is absolute, so it holds when a notebook or a driver changes the folder."""
    return Path(os.path.normpath(config.folder / Path(path).expanduser()))


def database_path(config: Config, instead: str | os.PathLike[str] | None = None) -> Path:
    return resolve(config, config.log.database) if instead is None else Path(instead)


def commanded_elements(config: Config) -> list[str]:
    """The layout's elements, but for the `prepare` of a source that we do not command."""
    return [name for name in config.layout.elements if not (name == "prepare" and config.run.external)]

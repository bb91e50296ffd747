"""Predictions, and the designs that would err less, for people."""

import itertools
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qcp_protocols.optics import LAYOUTS, port_text

from .._files.words import counted, percent, strategy_text
from .._planning.design import A_CONTROL, GAPS_OF_A_CONTROL, NEVER_AT_TWO, Design
from .._planning.predict import Prediction, leading_success
from .show import say, table

if TYPE_CHECKING:
    from .._procedures.lock_estimate import LockPrediction

_VISIBLE = 5e-6
"""In five decimals."""


def show_predictions(found: Sequence[Prediction], *, asked_for_a_design: bool) -> None:
    first = found[0]
    if len({(one.strategy, one.feed_forward, one.guard) for one in found}) > 1:
        _by_run(found, asked_for_a_design=asked_for_a_design)
        return
    if len({one.n for one in found}) > 1:
        _by_length(found, asked_for_a_design=asked_for_a_design)
        return
    say(f"Predicted for n = {first.n} and the {_strategy(first)}, with {_design_words(first)}:")
    _main_table(found)
    if len(found) == 1:
        say(
            f"A trial names the right change point with probability {first.success_probability:.5f}, a wrong one with "
            f"{first.wrong_probability:.5f}, and none with {first.inconclusive_probability:.5f}. "
            f"{first.trials_needed:,} trials give a 95 % interval of ±{first.error:g}."
        )
    if isinstance(first.change_point, int):
        say(f"Every trial has its change at {first.change_point}, so P_s here is D(k) for that k.")
    if not first.feed_forward:
        say(A_CONTROL)
    elif first.strategy == "projective":
        say(NEVER_AT_TWO)
    if any(one.never_named and not one.feed_forward for one in found):
        say(GAPS_OF_A_CONTROL)
    for one in (one for one in found if abs(one.overlap_predicted - one.overlap) > 0.001):
        say(f"This bench prepares c = {one.overlap_predicted:.4f}. The bound is for the nominal {one.overlap:g}.")
    if len(found) == 1 and first.limiting_part:
        say(f"The wrong rate is limited by {first.limiting_part}.")
    if any(prediction.post_selected for prediction in found):
        _post_selection(found)
    if first.calibration:
        say(f"From the calibration {first.calibration}.")
    if len(found) == 1 and any(design.wrong_probability for design in first.choices):
        _choices(first)
    high = [one for one in found if one.wrong_share > one.max_wrong_share]
    if len(found) == 1 and (high or asked_for_a_design):
        _advice(first, tried_every_guard=asked_for_a_design)
    elif asked_for_a_design:
        say(f"The best design with at most {percent(first.max_wrong_share)} of the verdicts wrong:")
        table(["overlap", *_DESIGN_HEADER], [[f"{p.overlap:g}", *_design_row(p.recommended)] for p in found])
    elif high:
        worst = max(high, key=lambda one: one.wrong_share)
        say(
            f"The wrong share is high: up to {percent(worst.wrong_share)} of the verdicts. "
            f"--overlap {worst.overlap:g}, where it is worst, shows why and what to change."
        )


def show_lock(lock: "LockPrediction", max_wrong_share: float) -> None:
    print()
    say(f"The phase walks by {lock.walk_deg_per_root_s:g}° per √s, and a correction takes {lock.correction_s:.2g} s.")
    rows = [
        [
            f"{one.every_s:g} s",
            f"{one.rms_deg:.1f}°",
            f"{one.wrong_probability:.5f}",
            percent(one.wrong_share),
            f"{100 * one.time_share:.0f} %",
            label,
        ]
        for label, one in (("yours", lock.configured), ("best", lock.best))
        if one
    ]
    table(["lock every", "phase, rms", "wrong", "wrong share", "time locking", ""], rows)
    if lock.meets_the_goal:
        say(f"The best is the longest interval that keeps the wrong share within {percent(max_wrong_share)}.")
    else:
        say(f"No interval keeps the wrong share within {percent(max_wrong_share)} with half of the time for trials.")
    if lock.configured is None:
        say("The figures before this table are for a phase that stands still. Without a lock, yours will not.")


def _strategy(one: Prediction) -> str:
    return f"{one.strategy} {'strategy' if one.feed_forward else 'control'}"


def _by_run(found: Sequence[Prediction], *, asked_for_a_design: bool) -> None:
    first, controls = found[0], {(p.n, p.overlap, p.strategy): p for p in found if not p.feed_forward}
    say(f"Predicted for the {first.layout} layout, with {port_text(first.layout, first.zero_port)}:")
    labels = [[str(p.n), f"{p.overlap:g}", strategy_text(p.strategy, p.feed_forward)] for p in found]
    rows = [
        [
            *label,
            str(p.guard or "none"),
            f"{p.success_probability:.5f}",
            f"{p.wrong_probability:.5f}",
            percent(p.wrong_share),
        ]
        for label, p in zip(labels, found, strict=True)
    ]
    table(["n", "overlap", "strategy", "guard", "P_s", "wrong", "wrong share"], rows)
    if missed := sum(one.feed_forward and one.wrong_share > one.max_wrong_share for one in found):
        say(
            f"In {counted(missed, 'run')} with feed-forward, the wrong share is above {percent(first.max_wrong_share)}."
        )
    if any(one.post_selected for one in found):
        _post_selection(found)
    rows = [
        [
            *label,
            f"{leading_success(p) - leading_success(control):+.5f}",
            "never" if p.trials_for_5_sigma is None else f"{p.trials_for_5_sigma:,}",
            "" if p.best_control is None else f"{p.best_control:.5f}",
        ]
        for label, p in zip(labels, found, strict=True)
        if p.feed_forward and (control := controls.get((p.n, p.overlap, p.strategy)))
    ]
    if rows:
        balanced = ", with balanced detectors" if any(one.balanced for one in found) else ""
        say(f"The advantage over the control{balanced}:")
        table(["n", "overlap", "strategy", "advantage", "trials for 5σ", "best control, ideal"], rows)
    if any(one.trials_for_5_sigma for one in found):
        say(
            "`trials for 5σ` is per run. With that many, the chance of reaching 5σ is 50 % or less. To be safe, take "
            "four times as many, in twenty rounds or more."
        )
    if first.calibration:
        say(f"From the calibration {first.calibration}.")
    if asked_for_a_design:
        say(f"The best design with at most {percent(first.max_wrong_share)} of the verdicts wrong:")
        rows = [[*label, *_design_row(p.recommended)] for label, p in zip(labels, found, strict=True)]
        table(["n", "overlap", "strategy", *_DESIGN_HEADER], rows)


def _by_length(found: Sequence[Prediction], *, asked_for_a_design: bool) -> None:
    first, goal = found[0], percent(found[0].max_wrong_share)
    say(f"Predicted for the {_strategy(first)}, with {_design_words(first)}:")
    rows = [
        [
            *(str(p.n), f"{p.overlap:g}", f"{p.success_probability:.5f}", f"{p.wrong_probability:.5f}"),
            percent(p.wrong_share),
            "none" if p.visibility_needed is None else f"{p.visibility_needed:.4f}",
            "none" if p.phase_error_allowed_deg is None else f"{p.phase_error_allowed_deg:.1f}°",
        ]
        for p in found
    ]
    header = ["n", "overlap", "P_s", "wrong", "wrong share"]
    if LAYOUTS[first.layout].arm:
        table([*header, "visibility needed", "phase error allowed"], rows)
        say(
            f"The last two columns keep the wrong share within {goal}. "
            "The phase error is on top of your own visibility."
        )
    else:
        table([*header, "limited by"], [[*row[:-2], p.limiting_part or ""] for row, p in zip(rows, found, strict=True)])
    if any(one.post_selected for one in found):
        _post_selection(found)
    if first.calibration:
        say(f"From the calibration {first.calibration}.")
    if asked_for_a_design:
        say(f"The best design with at most {goal} of the verdicts wrong:")
        table(
            ["n", "overlap", *_DESIGN_HEADER],
            [[str(p.n), f"{p.overlap:g}", *_design_row(p.recommended)] for p in found],
        )


def _design_words(design: Design | Prediction) -> str:
    guard = "no guard" if design.guard is None else f"a guard of {design.guard}"
    return f"the {design.layout} layout, {port_text(design.layout, design.zero_port)}, and {guard}"


def _main_table(found: Sequence[Prediction]) -> None:
    columns = {
        "post-selected P_s" if any(one.post_selected for one in found) else "P_s": "success_probability",
        "wrong": "wrong_probability",
        "ideal P_s": "ideal_success_probability",
    }
    if found[0].global_bound is not None:
        columns["global bound"] = "global_bound"
    table(
        ["overlap", *columns, f"trials for ±{found[0].error:g}"],
        [
            [f"{p.overlap:g}", *(f"{getattr(p, key):.5f}" for key in columns.values()), f"{p.trials_needed:,}"]
            for p in found
        ],
    )


def _post_selection(found: Sequence[Prediction]) -> None:
    first = found[0]
    say(f"Post-selected: {'; '.join(dict.fromkeys(reason for one in found for reason in one.post_selection))}.")
    if (
        len(found) == 1
        and first.balanced
        and abs(first.balanced["success_probability"] - first.success_probability) > _VISIBLE
    ):
        say(
            "Unequal detectors bias a post-selected P_s. With balanced ones it is "
            f"{first.balanced['success_probability']:.5f}, and {first.balanced['wrong_probability']:.5f} are wrong."
        )
    if any(one.success_probability > (one.global_bound or 1) + 1e-9 for one in found):
        say("The global bound holds for a measurement that never errs or discards, so P_s may exceed it here.")


_DESIGN_HEADER = ("layout", "zero_port", "guard", "P_s", "wrong", "wrong share")


def _design_row(design: Design | None) -> list[str]:
    if design is None:
        return ["none", *[""] * (len(_DESIGN_HEADER) - 1)]
    error = "" if design.wrong_share_error is None else f" ± {100 * design.wrong_share_error:.2g}"
    rates = f"{design.success_probability:.5f}", f"{design.wrong_probability:.5f}", percent(design.wrong_share) + error
    return [design.layout, design.zero_port, str(design.guard or "none"), *rates]


def _is_own(design: Design, prediction: Prediction) -> bool:
    return all(getattr(design, key) == getattr(prediction, key) for key in ("layout", "zero_port", "guard"))


def _choices(prediction: Prediction) -> None:
    balanced = ", with balanced detectors" if prediction.choices[0].balance_detectors else ""
    print()
    say(f"The same parts in each design{balanced}. The wrong share is wrong / (right + wrong).")
    if prediction.choices[0].wrong_share_error is not None:
        say(
            "These come from the calibration's fitted model. "
            "A recommendation stays two standard deviations below the limit."
        )
    table([*_DESIGN_HEADER, ""], [[*_design_row(one), _remark(one, prediction)] for one in prediction.choices])
    if other := next((one for one in prediction.choices if one.strategy != prediction.strategy), None):
        say(f"The {other.layout} layout needs no interferometer. It takes the strategy {other.strategy}.")


def _remark(design: Design, prediction: Prediction) -> str:
    remarks = {"yours": _is_own(design, prediction), "too poor to calibrate": not design.can_be_calibrated}
    return ", ".join(text for text, holds in remarks.items() if holds)


def _advice(prediction: Prediction, *, tried_every_guard: bool) -> None:
    goal, best = percent(prediction.max_wrong_share), prediction.recommended
    if prediction.wrong_share > prediction.max_wrong_share:
        say(f"The wrong share is high: {percent(prediction.wrong_share)} of your verdicts would be wrong.")
        causes = [(name, rate) for name, rate in prediction.wrong_causes.items() if rate > _VISIBLE]
        if causes:
            say(f"The main cause: {causes[0][0]}.")
            table(["imperfection", "wrong, with it alone"], [[name, f"{rate:.5f}"] for name, rate in causes])
    if prediction.visibility_needed is None and LAYOUTS[prediction.layout].arm:
        say(f"As your bench is built, no visibility would bring the wrong share down to {goal}.")
    elif prediction.visibility_needed is not None:
        say(
            f"As your bench is built, a wrong share of {goal} needs a visibility of {prediction.visibility_needed:.4f}."
        )
    if best:
        say(f"Recommended for a wrong share of at most {goal}: {_gives(best)}")
        if (best.layout, best.zero_port) != (prediction.layout, prediction.zero_port):
            change = (
                "Exchange the two detectors behind the last cube"
                if best.layout == prediction.layout
                else "Rebuild the bench"
            )
            say(f"{change}, and then calibrate it again.")
        say(f"To use it: {_flags(best)}")
    else:
        least = min(prediction.choices, key=lambda design: (not design.can_be_calibrated, design.wrong_share))
        say(f"None of the designs tried keeps it within {goal}. Of those above, the least wrong is {_gives(least)}")
        if not tried_every_guard:
            say(f"--max-wrong-share {prediction.max_wrong_share:g} also tries stricter guards, which cost more P_s.")
        say("Better parts, a shorter string or a smaller overlap all help.")


def _gives(design: Design) -> str:
    return (
        f"{_design_words(design)}. It gives P_s {design.success_probability:.5f}, with "
        f"{percent(design.wrong_probability)} of the trials and {percent(design.wrong_share)} of the verdicts wrong."
    )


def _flags(design: Design) -> str:
    def flag(key: str, value: object) -> str:
        text = json.dumps(value).replace('"', "")
        return f'--set "{key}={text}"' if isinstance(value, dict | list) else f"--set {key}={text}"

    return " ".join(itertools.starmap(flag, design.keys.items()))

"""Predictions, and the designs that would err less, for people."""

import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from qcp_protocols.optics import LAYOUTS, port_text

from .._files.words import counted, percent, strategy_text, tilt_text
from .._planning.design import A_CONTROL, GAPS_OF_A_CONTROL, NEVER_AT_TWO, Design
from .._planning.predict import Prediction
from .show import say, table, table_of

if TYPE_CHECKING:
    from .._procedures.lock_estimate import LockPrediction

_VISIBLE = 5e-6
"""In five decimals."""


def show_predictions(found: Sequence[Prediction], *, asked_for_a_design: bool) -> None:
    first = found[0]
    settings = [_settings(one) for one in found]
    shared = {name: text for name, text in settings[0].items() if all(one[name] == text for one in settings)}
    labels = [{name: text for name, text in one.items() if name not in shared} for one in settings]
    stated = "".join(f"; {name}: {text}" for name, text in shared.items())
    say(f"Predicted for the {first.layout} layout, with {port_text(first.layout, first.zero_port)}{stated}")
    compares_lengths = "n" in labels[0] and "strategy" not in labels[0] and not first.tuned
    table_of([label | _rates(one, compares_lengths) for label, one in zip(labels, found, strict=True)])
    say(*_remarks(found))
    if compares_lengths and LAYOUTS[first.layout].arm:
        say(
            f"The last two columns keep the wrong share within {percent(first.max_wrong_share)}. "
            "The phase error is on top of your own visibility."
        )
    _advantages(found)
    say(*_on_the_brightness(found))
    if not asked_for_a_design and any(one.brightness and one.brightness.too_dim for one in found):
        return
    if len(found) == 1:
        if not first.tuned and any(design.wrong_probability for design in first.choices):
            _choices(first)
        if asked_for_a_design or (first.wrong_share > first.max_wrong_share and not first.tuned):
            _advice(first, tried_every_guard=asked_for_a_design)
    elif asked_for_a_design:
        say(f"The best design with at most {percent(first.max_wrong_share)} of the verdicts wrong:")
        rows = [[*label.values(), *_design_row(one.recommended)] for label, one in zip(labels, found, strict=True)]
        table([*labels[0], *_DESIGN_HEADER], rows)
    elif high := [one for one in found if one.feed_forward and not one.tuned and one.wrong_share > one.max_wrong_share]:
        worst = max(high, key=lambda one: one.wrong_share)
        say(
            f"In {counted(len(high), 'run')} with feed-forward, the wrong share is above "
            f"{percent(first.max_wrong_share)}. --n {worst.n} --overlap {worst.overlap:g}, where it is worst, shows "
            "why and what to change."
        )


def _settings(one: Prediction) -> dict[str, str]:
    return {
        "n": str(one.n),
        "overlap": f"{one.overlap:g}",
        "strategy": strategy_text(one.strategy, one.feed_forward),
        "guard": str(one.guard or "none"),
        "confirm": str(one.confirm),
        "tilt": tilt_text(one.tilt_deg),
    }


def _rates(one: Prediction, compares_lengths: bool) -> dict[str, str]:
    row = {
        "post-selected P_s" if one.post_selected else "P_s": f"{one.success_probability:.5f}",
        "wrong": f"{one.wrong_probability:.5f}",
        "wrong share": percent(one.wrong_share),
    }
    if one.tuned and one.score is not None and one.untuned_score is not None:
        gain = one.score - one.untuned_score
        return row | {"λ": f"{one.wrong_costs:.3g}", "score": f"{one.score:.5f}", "gain from tuning": f"{gain:+.5f}"}
    if not compares_lengths:
        return row | {
            "ideal P_s": f"{one.ideal_success_probability:.5f}",
            "global bound": "" if one.global_bound is None else f"{one.global_bound:.5f}",
            f"trials for ±{one.error:g}": f"{one.trials_needed:,}",
        }
    if not LAYOUTS[one.layout].arm:
        return row | {"limited by": one.limiting_part or ""}
    return row | {
        "visibility needed": "none" if one.visibility_needed is None else f"{one.visibility_needed:.4f}",
        "phase error allowed": "none" if one.phase_error_allowed_deg is None else f"{one.phase_error_allowed_deg:.1f}°",
    }


def _remarks(found: Sequence[Prediction]) -> Iterator[str]:
    first = found[0]
    if len(found) == 1:
        yield (
            f"A trial names the right change point with probability {first.success_probability:.5f}, a wrong one with "
            f"{first.wrong_probability:.5f}, and none with {first.inconclusive_probability:.5f}. "
            f"{first.trials_needed:,} trials give a 95 % interval of ±{first.error:g}."
        )
        if first.limiting_part:
            yield f"The wrong rate is limited by {first.limiting_part}."
    if first.tuned:
        yield (
            "Tuning takes the highest score, P_s − λ × wrong. It is as counted, and its gain is over the paper's "
            "rule. The tilt is that of analyzer while probing, and while waiting."
        )
    if any(one.confirm for one in found):
        yield "With `confirm`, a verdict comes that many photons after its φ, or at the string's end."
    if isinstance(first.change_point, int):
        yield f"Every trial has its change at {first.change_point}, so P_s here is D(k) for that k."
    if not any(one.feed_forward for one in found):
        yield A_CONTROL
    if any(one.feed_forward and one.strategy == "projective" and one.never_named for one in found):
        yield NEVER_AT_TWO
    if any(one.never_named and not one.feed_forward for one in found):
        yield GAPS_OF_A_CONTROL
    for nominal, prepared in dict.fromkeys((one.overlap, one.overlap_predicted) for one in found):
        if abs(prepared - nominal) > 0.001:
            yield f"This bench prepares c = {prepared:.4f}. The bound is for the nominal {nominal:g}."
    if any(one.post_selected for one in found):
        yield from _on_post_selection(found)
    if first.calibration:
        yield f"From the calibration {first.calibration}."


def _on_the_brightness(found: Sequence[Prediction]) -> Iterator[str]:
    """For the run that needs the most light."""
    lasers = [(one.brightness, one) for one in found if one.brightness]
    if not lasers:
        return
    light, run = max(lasers, key=lambda pair: (pair[0].too_dim, pair[0].low_hz))
    which = f" at n = {run.n} and c = {run.overlap:g}" if len(found) > 1 else ""
    rates = " to ".join(dict.fromkeys(f"{rate:,.0f}" for rate in (light.low_hz, light.high_hz)))
    wrong = " to ".join(dict.fromkeys(map(percent, (light.wrong_at_low, light.wrong_at_high))))
    yield (
        f"Set the laser so that the best detector, with all the light, counts {rates} a second. That gives a wrong "
        f"rate of {wrong}{which}. Yours gives {light.now_hz:,.0f} a second."
    )
    if light.too_dim:
        yield "The laser is TOO DIM: dark counts cause most wrong verdicts. Raise it, and bench.herald_rate_hz with it."
    elif light.now_hz > light.high_hz:
        yield (
            "The laser is TOO BRIGHT: a detector is blind so often that this prediction is unsure, or may count as "
            "flooded. A dimmer one can give more wrong verdicts, but a result that can be trusted."
        )


def _advantages(found: Sequence[Prediction]) -> None:
    rows = [
        {
            "n": str(one.n),
            "overlap": f"{one.overlap:g}",
            "strategy": one.strategy,
            "advantage": f"{one.advantage:+.5f}",
            "trials for 5σ": "never" if one.trials_for_5_sigma is None else f"{one.trials_for_5_sigma:,}",
            "over a fully tuned control": ""
            if one.advantage_if_fully_tuned is None
            else f"{one.advantage_if_fully_tuned:+.5f}",
            "best control, ideal": "" if one.tuned or one.best_control is None else f"{one.best_control:.5f}",
        }
        for one in found
        if one.feed_forward and one.advantage is not None
    ]
    if rows:
        balanced = ", with balanced detectors" if any(one.balanced for one in found) else ""
        if any(one.tuned for one in found if not one.feed_forward):
            say(f"The advantage at equal error, which is the score less the tuned control's{balanced}:")
        else:
            say(f"P_s less that of the untuned control{balanced}. For a comparison at equal error, set protocol.tune.")
        table_of(rows)
        if found[0].tuned and any(one.advantage_if_fully_tuned is not None for one in found):
            say("The config fixes some of the control's tuning, which flatters the advantage. Take those keys out.")
    if any(one.trials_for_5_sigma for one in found):
        say(
            "`trials for 5σ` is per run. With that many, the chance of reaching 5σ is 50 % or less. To be safe, take "
            "four times as many, in twenty rounds or more."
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


def _on_post_selection(found: Sequence[Prediction]) -> Iterator[str]:
    yield f"Post-selected: {'; '.join(dict.fromkeys(reason for one in found for reason in one.post_selection))}."
    balanced = found[0].balanced if len(found) == 1 else None
    if balanced and abs(balanced["success_probability"] - found[0].success_probability) > _VISIBLE:
        yield (
            "Unequal detectors bias a post-selected P_s. With balanced ones it is "
            f"{balanced['success_probability']:.5f}, and {balanced['wrong_probability']:.5f} are wrong."
        )
    if any(one.success_probability > (one.global_bound or 1) + 1e-9 for one in found):
        yield "The global bound holds for a measurement that never errs or discards, so P_s may exceed it here."


_DESIGN_HEADER = ("layout", "zero_port", "guard", "P_s", "wrong", "wrong share")


def _design_row(design: Design | None) -> list[str]:
    if design is None:
        return ["none", *[""] * (len(_DESIGN_HEADER) - 1)]
    error = "" if design.wrong_share_error is None else f" ± {100 * design.wrong_share_error:.2g}"
    rates = f"{design.success_probability:.5f}", f"{design.wrong_probability:.5f}", percent(design.wrong_share) + error
    return [design.layout, design.zero_port, str(design.guard or "none"), *rates]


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
    is_own = all(getattr(design, key) == getattr(prediction, key) for key in ("layout", "zero_port", "guard"))
    remarks = {"yours": is_own, "too poor to calibrate": not design.can_be_calibrated}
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
        say("To use it: " + " ".join(_flag(key, value) for key, value in best.keys.items()))
    else:
        least = min(prediction.choices, key=lambda design: (not design.can_be_calibrated, design.wrong_share))
        say(f"None of the designs tried keeps it within {goal}. Of those above, the least wrong is {_gives(least)}")
        if not tried_every_guard:
            say(f"--max-wrong-share {prediction.max_wrong_share:g} also tries stricter guards, which cost more P_s.")
        too_dim = prediction.brightness and prediction.brightness.too_dim
        say("Brighten the laser first." if too_dim else "Better parts, a shorter string or a smaller overlap all help.")


def _gives(design: Design) -> str:
    guard = "no guard" if design.guard is None else f"a guard of {design.guard}"
    return (
        f"the {design.layout} layout, {port_text(design.layout, design.zero_port)}, and {guard}. "
        f"It gives P_s {design.success_probability:.5f}, with "
        f"{percent(design.wrong_probability)} of the trials and {percent(design.wrong_share)} of the verdicts wrong."
    )


def _flag(key: str, value: object) -> str:
    text = json.dumps(value).replace('"', "")
    return f'--set "{key}={text}"' if isinstance(value, dict | list) else f"--set {key}={text}"

"""The large figures of the page, as HTML. They are for a dark room and a distance of three metres."""

from collections.abc import Iterable
from html import escape

from .._procedures.aligner import AlignReading
from .._procedures.poses import COUPLING_TASKS

# From the palette of Okabe and Ito, the lighter ones.
COLOURS = {"herald": "#999999", "zero": "#56B4E9", "conclusive": "#56B4E9", "phi": "#E69F00", "inconclusive": "#009E73"}
SYMBOLS = {"herald": "herald", "zero": "0", "conclusive": "C", "phi": "φ", "inconclusive": "I"}
TEXT, DIM, WARNING = "#d8d8d8", "#8a8a8a", "#F0E442"


def _share(value: float | None, decimals: int = 1) -> str:
    return "–" if value is None else f"{100 * value:.{decimals}f} %"


def _rate(value: float | None) -> str:
    return "–" if value is None else f"{value:,.0f}"


def _font(size_vw: float) -> str:
    """It grows with the window, and stays legible in a narrow one."""
    return f"font-size:max({size_vw}vw,{12 + 2 * size_vw:.0f}px)"


def _figure(name: str, label: str, text: str, size_vw: float, colour: str = TEXT) -> str:
    return (
        f'<div><div style="{_font(1.4)};color:{DIM}">{escape(label)}</div>'
        f'<div data-figure="{name}" style="{_font(size_vw)};line-height:1.05;color:{colour}">{text}</div></div>'
    )


def _row(parts: Iterable[str]) -> str:
    layout = "display:flex;flex-wrap:wrap;justify-content:space-around;align-items:flex-end;text-align:center;gap:0 1em"
    return f'<div style="{layout};width:96vw;font-variant-numeric:tabular-nums">{"".join(parts)}</div>'


def watched(reading: AlignReading) -> tuple[str, float | None]:
    """The name and the value of the one figure that the task is about."""
    if reading.task == "null":
        return "null / %", None if reading.null is None else 100 * reading.null
    if reading.task == "visibility":
        return "visibility", reading.visibility
    if reading.task in COUPLING_TASKS:
        name = COUPLING_TASKS[reading.task]
        return f"singles of {SYMBOLS[name]} / s", reading.rates_hz.get(name)
    return "no task", None


def headline(reading: AlignReading) -> str:
    if reading.task == "null":
        success = "–" if reading.success is None else f"{reading.success:.3f}"
        parts = [
            _figure("null", "false clicks at the null: make it small", _share(reading.null, 2), 10),
            _figure("wrong_rate", "wrong rate that a run would have", _share(reading.wrong_rate, 2), 10),
            _figure("success", "its P_s", success, 4),
        ]
    elif reading.task == "visibility":
        visibility = "–" if reading.visibility is None else f"{reading.visibility:.3f}"
        parts = [_figure("visibility", "visibility: make it large", visibility, 10)]
    elif reading.task in COUPLING_TASKS:
        name = COUPLING_TASKS[reading.task]
        symbol, colour = SYMBOLS[name], COLOURS[name]
        parts = [
            _figure(
                "coupling",
                f"heralding efficiency of {symbol}: make it large",
                _share(reading.efficiency[name]),
                10,
                colour,
            ),
            _figure("singles", f"singles of {symbol} / s", _rate(reading.rates_hz.get(name)), 10, colour),
        ]
    else:
        parts = [_figure("held", "holding", escape(reading.task), 5)]
    return _row(parts)


def detectors(reading: AlignReading) -> str:
    """A table with a row for each detector."""
    cell = "padding:0 1.2vw;text-align:right;width:15vw"
    herald = f"herald {_rate(reading.rates_hz.get('herald'))} / s"
    names = herald, "singles / s", "coincidences / s", "efficiency", "delay / ns"
    rows = [f'<tr style="{_font(1.1)};color:{DIM}">' + "".join(f'<td style="{cell}">{name}</td>' for name in names)]
    for name in reading.efficiency:
        delay_ns = reading.delays_ns[name]
        texts = {
            "name": SYMBOLS[name],
            "singles": _rate(reading.rates_hz.get(name)),
            "coincidences": _rate(reading.coincidences_hz[name]),
            "efficiency": _share(reading.efficiency[name]),
            "delay": "–" if delay_ns is None else f"{delay_ns:z.1f}",
        }
        cells = "".join(f'<td data-figure="{key}-{name}" style="{cell}">{text}</td>' for key, text in texts.items())
        rows.append(f'<tr style="{_font(3.0)};white-space:nowrap;line-height:1.05;color:{COLOURS[name]}">{cells}')
    return _row([f"<table>{'</tr>'.join(rows)}</tr></table>"])


def fading(html: str, time_s: float) -> str:
    """Figures that are not renewed fade by themselves, so that a page whose server has gone cannot pass for live."""
    keyframes = "<style>@keyframes stale { to { opacity: 0.12; } }</style>"
    return f'{keyframes}<div data-time="{time_s:.3f}" style="animation:stale 0.5s 1.5s forwards">{html}</div>'


def notes(texts: Iterable[str]) -> str:
    lines = " ".join(map(escape, filter(None, texts)))
    style = f"{_font(1.15)};min-height:2.8em;padding:0 1vw;color:{WARNING}"
    return f'<div data-figure="notes" style="{style}">{lines}</div>'


def request(text: str) -> str:
    return f'<div data-figure="request" style="{_font(5)};padding:0 2vw;color:{WARNING}">{escape(text)}</div>'


def status(texts: Iterable[str]) -> str:
    lines = " ".join(map(escape, filter(None, texts)))
    style = f"{_font(1.15)};height:2.8em;overflow-y:auto;padding:4px 1vw;color:{WARNING}"
    return f'<div data-figure="status" style="{style}">{lines}</div>'


def slip(text: str) -> str:
    return f'<span data-figure="slip" style="font-size:15px;color:{WARNING}">{escape(text)}</span>'


def ending(text: str, *, is_safe: bool) -> str:
    colour = "#3fd6a6" if is_safe else "#ff7a33"
    style = f"{_font(1.8)};white-space:pre-line;padding:8px 1vw;color:{colour}"
    return f'<div data-figure="ending" style="{style}">{escape(text)}</div>'

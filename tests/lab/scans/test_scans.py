from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

import qcp_lab
from helpers import FOREIGN, cli, cli_json, needs_foreign_files

ANGLES = np.arange(0, 181, 7.5)
READINGS = 200 * (1 + 0.9 * np.cos(2 * np.pi * (ANGLES - 31) / 90)) + np.random.default_rng(0).normal(0, 3, len(ANGLES))


def lines(form):
    return "".join(form.format(a=a, r=r, rad=np.radians(a)) + "\n" for a, r in zip(ANGLES, READINGS, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "angle,power\n" + lines("{a},{r}"),
        lines("{a} {r}"),
        "Scan of Monday\n\n# by the window\nLeistung (µW);Winkel (°)\n"
        + lines("{r};{a}").replace(".", ",")
        + "\nDark: 0,2 µW\n",
        "power\tstd\tposition (rad)\n" + lines("{r}\t{a}\t{rad}"),
        lines("{rad},{r}"),
        "#angle|power\n" + lines("{a:7},{r:20}"),
    ],
)
def test_however_it_was_saved(text):
    def model(x, mean, visibility, maximum):
        return mean * (1 + visibility * np.cos(2 * np.pi * (x - maximum) / 90))

    expected, covariance = curve_fit(model, ANGLES, READINGS, [200, 0.9, 31])
    Path("scan.csv").write_bytes(text.encode("cp1252"))
    fit = qcp_lab.fit_scan("scan.csv")
    assert [fit.mean, fit.visibility, fit.maximum_deg] == pytest.approx(expected)
    assert [fit.visibility_error, fit.error_deg] == pytest.approx(np.sqrt(np.diag(covariance))[1:], rel=1e-4)
    assert (fit.period_deg, fit.fits, fit.minimum_deg) == (90, True, pytest.approx(fit.maximum_deg + 45))
    assert ("radians" in " ".join(fit.notes)) == (fit.unit == "rad") == ("3.14159" in text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("angle,left,right\n" + lines("{a},{r},{r}"), "--y from: 1 (left), 2 (right)"),
        (lines("{r}").replace(".", ","), "--step-deg"),
        ("time,power\n" + lines("{a},{r}"), "--deg-per-unit"),
        ("angle;counts\n0;1,234\n10;567\n20;100\n30;900\n", "line 2: the comma in 1,234"),
        ("angle,power\n0,1\n20,2\n", "four points"),
    ],
)
def test_an_ambiguous_file_says_what_it_needs(text, words):
    Path("scan.csv").write_text(text)
    assert words in cli_json("fit-scan", "scan.csv", exit_code=2)["error"]


def test_a_row_that_is_left_out_is_named():
    Path("scan.csv").write_text("angle,power\nn/a,17\n" + lines("{a},{r}").replace("\n15.0,", "\n15.0,x"))
    assert qcp_lab.fit_scan("scan.csv").notes == [
        "Left out, because it is not a row of numbers: line 5.",
        "Left out, because a number is missing: line 2.",
    ]


def test_the_plot():
    Path("scan.csv").write_text("angle,$power_\n" + lines("{a},{r}"))
    assert "visibility" in cli("fit-scan", "scan.csv", "--plot", "scan.png").stdout
    assert Path("scan.png").read_bytes().startswith(b"\x89PNG")


@needs_foreign_files
@pytest.mark.parametrize(
    ("name", "options", "maximum", "error", "visibility", "rms"),
    [
        ("lynn_AHWP_sweep0.csv", "--y C4", 35.54, 0.13, 0.9819, 0.9),
        ("duverger_pol_cube.csv", "--x 1 --y 2", 77.86, 0.17, 0.6894, 1.7),
        ("duverger_pol_cube.csv", "--x 1 --y 5", 169.81, 0.32, 0.9719, 3.1),
        ("smpl_malus.csv", "", 136.55, 0.10, 0.9538, 1.4),
        ("bermingham_qwp_s_p.csv", "--y 1", 43.64, 0.43, 0.9708, 6.5),
        ("bermingham_qwp_s_p.csv", "--y 2", 89.05, 0.49, 0.3680, 7.5),
        ("phy294_two_polarisers.txt", "", 178.01, 0.01, 1.0124, 1.1),
        ("phy294_three_polarisers.txt", "", 1.72, 0.10, 1.0349, 18.7),
        ("starlab_HWP_0_utf16.txt", "--deg-per-unit 5", 178.09, 0.03, 1.0126, 2.3),
        ("tudo_chrbeckm_polarisation.csv", "", 127.59, 1.10, 1.0259, 16.0),
        ("tudo_sanjor_Polarisation.txt", "--step-deg 10", 86.10, 0.12, 0.9957, 1.1),
        ("shahed_labathome.xlsx", "", 0.16, 0.21, 0.9967, 1.3),
    ],
)
def test_the_scans_of_other_labs(name, options, maximum, error, visibility, rms):
    path = FOREIGN / "scans" / name
    if options:
        assert options.split()[0] in cli_json("fit-scan", path, exit_code=2)["error"]
    fit = cli_json("fit-scan", path, *options.split())
    assert (fit["maximum_deg"], fit["error_deg"]) == pytest.approx((maximum, error), abs=0.0051)
    assert (fit["visibility"], fit["residual"] / 10) == pytest.approx((visibility, rms / 1000), abs=0.000051)
    assert fit["fits"] == (rms < 10)
    assert ("offset" in " ".join(fit["notes"])) == (visibility > 1)

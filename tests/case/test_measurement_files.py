"""Small files in each maker's layout, all of which hold the same scan or the same spectrum."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest

import ghostfem as gf
from ghostfem.case.readers import lines

TIME, POTENTIAL, CURRENT = [2.5, 3.0, 3.5, 4.0], [0.2, 0.15, 0.1, 0.15], [-1e-6, -4e-6, -2.5e-6, 3e-6]
HERTZ, IMPEDANCE = [1000.0, 10.0, 0.1], [12 + 0.5j, 40 - 30j, 90 - 120j]


def scan(row, rows=slice(None)):
    """Lines from a pattern of n, t, E and I, in s, V and A, and of mA and uA."""
    points = list(enumerate(zip(TIME, POTENTIAL, CURRENT, strict=True)))[rows]
    return "".join(row.format(n=n, t=t, E=e, I=i, mA=1e3 * i, uA=1e6 * i) + "\n" for n, (t, e, i) in points)


def spectrum(row):
    """Lines from a pattern of f and the parts of Z. `nim` and `nphase` are negated."""
    text = ""
    for f, z in zip(HERTZ, IMPEDANCE, strict=True):
        phase = np.degrees(np.angle(z))
        text += row.format(f=f, re=z.real, im=z.imag, nim=-z.imag, mod=abs(z), phase=phase, nphase=-phase) + "\n"
    return text


def commas(text):
    return text.replace(".", ",")


EC_LAB = "EC-Lab ASCII FILE\nNb header lines : 11   \n\nArea : 0,001 cm²\n" + "E1 (V)    0,1    0,2    0,3\n" * 6
GAMRY = "EXPLAIN\nTAG\tCV\nNOTES\tNOTES\t1\t&Notes\n\t1\t2\nDELAY\tTWOPARAM\tF\t300\t0.1\nCONVENTION\tIQUANT\t0\tSign\n"
OPEN_CIRCUIT = (
    "OCVCURVE\tTABLE\t9\n\tPt\tT\tVf\tVm\n\t#\ts\tV vs. Ref.\tV\n\t0\t1\t0.4\t0.4\n\t1\t2\t0.4\t0.4\nEOC\tQUANT\t0.4\n"
)
CYCLE = "\tPt\tT\tVf\tIm\tVu\tSig\tIERange\tOver\tTemp\n\t#\ts\tV vs. Ref.\tA\tV\tV\t#\tbits\tdeg C\n"
GAMRY_ROW = "\t{n}\t{t}\t{E}\t{I}\t0\t{E}\t5\t....\t21"
NOVA = "Potential applied (V);Time (s);WE(1).Current (A);WE(1).Potential (V);Index;Current range\n"
NOVA += commas(scan("{E};{t};{I};0.3;{n};100 µA", slice(2)) + scan("{E};{t};{I};;;", slice(2, 4)))
STUDIO = (
    "<Application>\nName=VersaStudio\n</Application>\n<Segment1>\nType=2\nDefinition=Segment #, Point #, E(V), I(A), "
    "Elapsed Time(s), Current Range, E Applied(V), Frequency(Hz), E Real, I Imag, Z Real, Z Imag, E2(V), Z2 Real, 0\n"
    "{}</Segment1>\n<Graph1>\nRange=1,2\n3,4\n</Graph1>\n"
)
CHI = "May 3, 2021   10:00:00\nCyclic Voltammetry\n\nScan Rate (V/s) = 0.1\nQuiet Time (sec) = 2.5\nEp = 0.15V\n\n"
CHI += "Potential/V, Current/A\n\n" + scan("{E}, {I}", slice(3)) + "Segment 2:\n" + scan("{E}, {I}", slice(3, 4))
PALMSENS = (
    "Date and time:,2024-01-02 03:04:05\nNotes:\n"
    "PA film: CV i vs E Scan 1,,PA film: CV i vs E Scan 2,,PA film [1]: CV i vs E Scan 1\n"
    + "Date and time measurement:,2024-01-02 03:04:05," * 3
    + "\nV,µA,V,µA,V,µA\n0.2,-1,0.1,-2.5,0.2,7\n0.15,-4,0.15,3,0.15,8\n,,,,0.1,9\n"
)

SCANS = {
    "biologic": (
        EC_LAB
        + "mode\tcontrol changes\ttime/s\tcontrol/V\t<Ewe>/V\t<I>/mA\tI Range\tEwe-Ece/V\tdq/mA.h\tCs/µF\t\n"
        + commas(scan("2\t1\t{t}\t{E}\t0.3\t{mA}\t41\t1.5\t0.1\t7"))
    ).encode("latin-1"),
    "biologic under a set current": (
        EC_LAB + "time/s\tcontrol/V/mA\tcontrol/V\tcontrol/mA\tEwe/V\tI/mA\n" + scan("{t}\t9\t0\t9\t{E}\t{mA}")
    ).encode("latin-1"),
    "gamry": (
        f"{GAMRY}{OPEN_CIRCUIT}CURVE1\tTABLE\t999\n{CYCLE}{scan(GAMRY_ROW, slice(3))}"
        f"CURVE2\tTABLE\n{CYCLE}{scan(GAMRY_ROW, slice(3, 4))}EXPERIMENTABORTED\tTOGGLE\tT\n"
    ).encode(),
    "nova": NOVA.encode("utf-8-sig"),
    "nova with tabs": (NOVA.partition("\n")[0] + "\n" + scan("{E};{t};{I};0.3;{n};100 µA")).replace(";", "\t").encode(),
    "versastudio": STUDIO.format(scan("0,{n},0.3,{I},{t},5,{E},0,0,0,0,0,0,0")).encode(),
    "capitals": ("My cell, 2\n\nTIME (S);POTENTIAL (V);CURRENT (µA)\n;;\n".upper() + scan("{t};{E};{uA}\n")).encode(),
    "a row of units": ("t,E,Cell A current\ns,V,µA\n" + scan("{t},{E},{uA}") + "Mean,1,2\nSum,3,4\n").encode("utf-16"),
}
SPECTRA = {
    "biologic": EC_LAB
    + "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\tPhase(Z)/deg\t|Ewe|/V\tRe(Y)/Ohm-1\tIm(Y)/Ohm-1\tPhase(Y)/deg\n"
    + "0\t0\t0\t0\t0\t0\t0\t0\t0\n"
    + spectrum("{f}\t{re}\t{nim}\t{mod}\t{phase}\t0.01\t1\t1\t{nphase}"),
    "gamry": f"{GAMRY}{OPEN_CIRCUIT}ZCURVE\tTABLE\n\tPt\tFreq\tZreal\tZimag\tZsig\tZphz\n\t#\tHz\tohm\tohm\tV\t°\n"
    + spectrum("\t0\t{f}\t{re}\t{im}\t1\t{phase}")
    + "FRACURVE\tTABLE\t2\n\tPt\tT\tV\n\t#\ts\tV\n\t0\t1\t2\n",
    "chi": "A.C. Impedance\nFreq/Hz, Z'/ohm, Z\"/ohm, Z/ohm, Phase/deg\n\n"
    + spectrum("{f}, {re}, {im}, {mod}, {phase}"),
    "autolab": '"Z60W Data File"\n""\n0,2,0,1\n3\n"  Freq (Hz)  Ampl  Time(Sec)  Z\'(a)  Z\'\'(b)  GD"\n'
    + spectrum("{f},0,0,{re},{im},0"),
    "zplot": "ZPLOT2 ASCII\n  Null: 0,3,0\n  Freq(Hz)\tBias\tZ'(a)\tZ''(b)\nEnd Comments\n"
    + spectrum("{f}\t0\t{re}\t{im}"),
    "versastudio": STUDIO.format(spectrum("0,0,0,0,1,5,0,{f},1,1,{re},{im},0,0")),
    "nova": "Index;Frequency (Hz);Z' (Ω);-Z'' (Ω);Z (Ω);-Phase (°)\n"
    + commas(spectrum("1;{f};{re};{nim};{mod};{nphase}")),
    "palmsens": '"Date and time:,2024-01-02"\n"freq / Hz,neg. Phase / °,Z / Ohm,Z\' / Ohm,Z\'\' / Ohm,"\n'
    + spectrum('"{f},{nphase},{mod},{re},{nim},"'),
    "polar": "f (Hz),|Z| (ohm),phase\n" + spectrum("{f},{mod},{phase}"),
    "prefixes": "Frequency (mHz),Zre (kΩ),-Zim (MOhm)\n" + spectrum("{f}e3,{re}e-3,{nim}e-6"),
    "ghostfem": "# frequency,Re(Z),Im(Z)\n" + spectrum("{f},{re},{im}"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def close(values):
    return pytest.approx(values, rel=1e-12, abs=0)


def corners(**keys):
    found = gf.Boundary(potential=keys).waveform.corners
    return [found.times.tolist(), found.values.tolist()]


@pytest.mark.parametrize("name", SCANS)
def test_a_scan_is_read_and_drives_a_wall(name, saved):
    found = gf.read_measurement(path := saved(SCANS[name]))
    assert (found.time, found.potential, found.current) == (close(TIME), close(POTENTIAL), close(CURRENT))
    assert (found.frequencies, found.impedance, found.warnings) == (None, None, [])
    assert corners(file=path) == [close(TIME), close(POTENTIAL)]


@pytest.mark.parametrize("name", SPECTRA)
def test_a_spectrum_has_its_imaginary_part_signed(name, saved):
    found = gf.read_measurement(saved(SPECTRA[name]))
    assert (found.frequencies, found.impedance) == (close(HERTZ), close(IMPEDANCE))


def test_a_scan_without_times_runs_at_its_scan_rate(saved):
    found = gf.read_measurement(path := saved(CHI))
    assert (found.time, found.scan_rate, found.current) == (None, 0.1, close(CURRENT))
    assert corners(file=path) == [close([2.5, 3.5, 4]), [0.2, 0.1, 0.15]]
    path = saved("Ewe/V\t<I>/mA\t\n" + scan("{E}\t{mA}"))
    assert corners(file=path, scan_rate="50 mV/s") == [close([0, 2, 3]), [0.2, 0.1, 0.15]]
    with pytest.raises(gf.CaseError, match="give its `scan_rate`"):
        corners(file=path)
    with pytest.raises(gf.CaseError, match="has no times; remove it"):
        corners(file=saved(NOVA), scan_rate=0.1)


def test_cycles_side_by_side_are_joined_and_other_measurements_are_named(saved):
    found = gf.read_measurement(path := saved(PALMSENS.encode("utf-16")))
    assert (found.time, found.potential, found.current) == (None, close(POTENTIAL), close(CURRENT))
    assert "columns = [5, 6]" in found.warnings[0]
    assert gf.read_measurement(path, [5, 6]).current == close([7e-6, 8e-6, 9e-6])


def test_of_a_square_wave_the_net_current_is_read(saved):
    table = "CURVE\tTABLE\t251\n\tT\tVfwd\tVrev\tVstep\tIfwd\tIrev\tIdif\tSig\n\ts\tV\tV\tV\tA\tA\tA\tV\n"
    for text in (
        GAMRY + table + scan("\t{t}\t1\t2\t{E}\t3\t4\t{I}\t5"),
        "Potential/V, Diff(i/A), For(i/A), Rev(i/A)\n" + scan("{E}, {I}, 1, 2"),
    ):
        found = gf.read_measurement(path := saved(text))
        assert (found.potential, found.current) == (close(POTENTIAL), close(CURRENT))
        with pytest.raises(gf.CaseError, match="samples of a pulse technique"):
            corners(file=path)


def test_times_of_day_count_from_the_first_row(saved):
    rows = "12/31/2023 23:59:59.5000\t0.1\n01/01/2024 00:00:01.2500\t0.2\n"
    assert gf.read_measurement(saved(f"{EC_LAB}time/s\tEwe/V\n{rows}")).time.tolist() == [0, 1.75]


@pytest.mark.parametrize(
    ("header", "factor", "unit"),
    [
        ("E/V,-I/mA", -1e-3, "A"),
        ("Cathodic current positive\nE/V,I/A", -1, "A"),
        ("E/V,j (ma/cm2)", 10, "A/m^2"),
        ("T (K) = 298\npotential,current", 1, None),
    ],
)
def test_what_a_header_says_of_the_current(header, factor, unit, saved):
    found = gf.read_measurement(saved(f"{header}\n0.1,2\n0.2,3\n"))
    assert (found.current, found.units.get("current")) == (close([2 * factor, 3 * factor]), unit)


def test_columns_say_what_headings_do_not(saved):
    path = saved(scan("{t},{E},{I}"))
    assert gf.read_measurement(path, [1, 2, 3]).current == close(CURRENT)
    assert gf.read_measurement(path, [2, 3]).potential == close(POTENTIAL)
    assert gf.read_measurement(path, ["time", "potential"]).potential == close(POTENTIAL)
    assert gf.read_measurement(path, {"current": 3, "time": 1}).time == close(TIME)
    assert gf.read_measurement(saved(NOVA), ["time", "WE(1).Potential"]).potential.tolist() == [0.3, 0.3]
    assert gf.read_measurement(saved(SPECTRA["palmsens"]), [1, 4, 5]).impedance == close(IMPEDANCE)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["These are notes"])
    for title, factor in sheets.items():
        sheet = book.create_sheet(title)
        for row in [["A title"], [], [None, "Time (s)", "E (mV)"]]:
            sheet.append(row)
        for t, potential in zip(TIME, POTENTIAL, strict=True):
            sheet.append([None, t, factor * 1e3 * potential])
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_a_workbooks_sheet(saved):
    assert gf.read_measurement(saved(workbook(only=1))).potential == close(POTENTIAL)
    path = saved(workbook(slow=2, fast=1))
    assert gf.read_measurement(path, sheet="Fast").potential == close(POTENTIAL)
    assert corners(file=path, sheet=3) == [close(TIME), close(POTENTIAL)]
    for sheet, words in ((None, "name one by `sheet`: 'slow', 'fast'"), ("fats", "did you mean 'fast'")):
        with pytest.raises(gf.CaseError, match=words):
            gf.read_measurement(path, sheet=sheet)


@pytest.mark.parametrize(
    ("content", "columns", "words"),
    [
        ("0,1\n1,2\n", None, "no headings say"),
        ("0,1\n1,2\n", [1, 2], "not clear what the columns"),
        ("0,1\n1,2\n", [1, 1], "two or more different"),
        ("0,1\n1,2\n", {"voltage": 1, "current": 2}, "unknown quantity 'voltage'"),
        ("0,1\n1,2\n", {"frequency": 1, "real": 2}, "a spectrum needs"),
        ("E,I\n0,1\n1,2\n", ["E", "J"], "no columns .* its headings are 'E', 'I'"),
        ("E/V,i1/A,i2/A\n0,1,2\n1,2,3\n", None, "both 'i1/A' .* and 'i2/A'"),
        ("E/V,I/A\n0,NaN\n1,2\n2,3\n", None, "line 2 is not a row"),
        ("t/s,E/V,I/A\n0,1,2\n1,,2\n2,3,4\n", None, "line 3 is not a row"),
        ("t/s,E/V,I/A\n0,1,2 mA\n1,2,3 mA\n", None, "line 2 is not a row"),
        ("E/V,I (?A)\n0,1\n1,2\n", None, "unit of the column"),
        ("E/V,I (10^-6 A)\n0,1\n1,2\n", None, "unit of the column"),
        ("F (MHZ),Z',Z''\n1,1,1\n2,2,2\n", None, "milli or in mega"),
        ("f (rad/s),Z',Z''\n1,1,1\n2,2,2\n", None, "unit of the column"),
        ("f,Z',Z'',phase\n1,1,1,-45\n2,2,2,-45\n", None, "opposite signs"),
        ("BIO-LOGIC MODULAR FILE\x1a", None, "export it as text"),
        (b"PK\x03\x04 and no more", None, "not a zip file"),
    ],
)
def test_what_is_unclear_is_refused(content, columns, words, saved):
    with pytest.raises(gf.CaseError, match=words):
        gf.read_measurement(saved(content), columns)


def test_limits(saved, monkeypatch):
    with pytest.raises(gf.CaseError, match="more than 1,000,000 rows"):
        gf.read_measurement(saved("t,E\n" + "0,1\n" * 1_002_000))
    path = saved(workbook(only=1))
    with zipfile.ZipFile(path) as archive:
        monkeypatch.setattr(lines, "MAX_UNPACKED_BYTES", sum(entry.file_size for entry in archive.infolist()) - 1)
    with pytest.raises(gf.CaseError, match="unpacks to more than"):
        gf.read_measurement(path)

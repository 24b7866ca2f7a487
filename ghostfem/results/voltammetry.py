"""A voltammogram in an electrochemist's words: its peaks, their separation and ratio, and the half-wave potential."""

from collections.abc import Mapping

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.results.curves import Peak, Scan, after_the_spike, largest_current, plateau, scans_of
from ghostfem.results.readable import as_text, voltage_text
from ghostfem.results.samples import samples_of

_MOST_PEAKS = 6  # of one scan


def has_voltammogram(case: Case, wall: str) -> bool:
    waveform = case.boundary[wall].waveform
    return case.boundary[wall].is_scanned or bool(waveform and waveform.treads)


def voltammogram_of(case: Case, history: Mapping[str, Floats], wall: str) -> tuple[Floats, Floats]:
    """The voltages and the currents that an instrument would draw. Of a pulse technique, that is the net current."""
    samples = samples_of(case, history, wall)
    if samples is None:
        return history[f"voltage:{wall}"], history[f"circuit_current:{wall}"]
    return samples["potential"], samples["current" if "current" in samples else "net_current"]


def read_off(case: Case, history: Mapping[str, Floats], wall: str, error: float | None = None) -> dict[str, str]:
    """The figures of the last cycle by their names. `error` is that of a current."""
    voltages, currents = voltammogram_of(case, history, wall)
    scans = scans_of(voltages, currents)
    if not scans:
        return {}
    waveform = case.boundary[wall].waveform
    is_net = bool(waveform and (waveform.square_wave or waveform.pulse))

    def point(peak: Peak) -> str:
        return f"{as_text(case, 'current', peak.current, error)} at {voltage_text(case, peak.voltage)}"

    # A scan back to the start may be a third one, with no peak.
    cycle = [scan for scan in scans if scan.peaks][-2:]
    facts = {}
    for scan in cycle:
        name = ("anodic" if scan.direction > 0 else "cathodic") + " net" * is_net + " peak"
        for number, peak in enumerate(scan.peaks[:_MOST_PEAKS], 1):
            facts[name + f" {number}" * (len(scan.peaks) > 1)] = point(peak)
    if not cycle:
        if level := plateau(*after_the_spike(scans[0].voltages, scans[0].currents)):
            return {
                "limiting current": as_text(case, "current", level.current, error),
                "half-wave potential": voltage_text(case, level.half_wave),
            }
        return {"largest current": f"{point(largest_current(voltages, currents))}; there is no peak"}
    forward, back = cycle[0], cycle[-1]
    if is_net:
        before, after = back.at_half_height()
        width = {"width at half height": voltage_text(case, abs(after - before))}
        return facts | (width if np.isfinite(after - before) else {})
    if forward.direction == back.direction:
        before, _ = back.at_half_height()
        return facts | ({"half-peak potential": voltage_text(case, before)} if np.isfinite(before) else {})
    return facts | _of_a_pair(case, forward, back, is_first=forward is scans[0] and back is scans[1])


def _of_a_pair(case: Case, forward: Scan, back: Scan, *, is_first: bool) -> dict[str, str]:
    """Waves come back in the reverse order. If some do not come back, the highest peaks make the pair."""
    pairs = [(forward.highest, back.highest)]
    if len(forward.peaks) == len(back.peaks) <= _MOST_PEAKS:
        pairs = list(zip(forward.peaks, reversed(back.peaks), strict=True))
    facts = {
        "peak separation": ", ".join(voltage_text(case, abs(one.voltage - other.voltage)) for one, other in pairs),
        "half-wave potential": ", ".join(voltage_text(case, (one.voltage + other.voltage) / 2) for one, other in pairs),
    }
    if len(forward.peaks) > 1 or len(back.peaks) > 1:
        return facts
    ratio = abs(back.highest.current / forward.highest.current)
    facts["peak ratio"] = f"{ratio:.3f} (return over forward, both from zero current)"
    if is_first and case.domain.dimension == 1 and case.domain.symmetry == "planar" and not case.physics.velocity:
        # Nicholson's formula for planar diffusion allows for the forward current, which goes on decaying.
        from_baseline = ratio + 0.485 * abs(forward.currents[-1] / forward.highest.current) + 0.086
        facts["peak ratio"] += f", or {from_baseline:.3f} by Nicholson's formula"
    return facts

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sirf_hmc.errors import InputError
from sirf_hmc.io import describe, read_scan
from sirf_hmc.io.windows import choose_window, energy_window, photopeaks, scatter_weights
from tests.io.builders import frames, nm_scan, save


def windows(*ranges):
    return [energy_window(number, [limits]) for number, limits in enumerate(ranges, 1)]


@pytest.mark.parametrize(
    ("ranges", "peak"),
    [
        ([(119, 126), (126, 154), (154, 161)], 2),
        ([(126, 154), (92, 125)], 1),
        ([(100, 126), (126, 154)], 2),
        ([(156, 187), (187, 229), (229, 250)], 2),
        ([(328, 400), (309, 328), (400, 420)], 1),
    ],
)
def test_photopeak(ranges, peak):
    assert choose_window(windows(*ranges), None).number == peak


@pytest.mark.parametrize("ranges", [[(102, 124), (187, 229)], [(126, 148), (150, 175)], [(0, 0), (0, 0)]])
def test_several_peaks_need_a_choice(ranges):
    with pytest.raises(InputError, match="window="):
        choose_window(windows(*ranges), None)
    assert choose_window(windows(*ranges), 2).number == 2
    with pytest.raises(InputError, match="window=3"):
        choose_window(windows(*ranges), 3)


LUTETIUM = [
    [(187.2, 228.8), (166.4, 187.2), (228.8, 249.6), (101.7, 124.3), (85.9, 101.7), (124.3, 146.9)],
    [(187.2, 228.8), (166.89, 186.31), (229.63, 251.16), (101.7, 124.3), (91.2, 100.8), (124.32, 134.68)],
    [(187, 229), (146, 187), (229, 260), (102, 124), (85, 102), (124, 146)],
    [(192.4, 223.6), (171.6, 192.4), (223.6, 244.4), (104.5, 121.5), (87.6, 104.5), (121.5, 138.4)],
]


@pytest.mark.parametrize("ranges", LUTETIUM)
@given(order=st.permutations(range(6)))
def test_both_lutetium_peaks_get_their_scatter_windows(ranges, order):
    found = windows(*(ranges[i] for i in order))
    assert set(photopeaks(found)) == {found[order.index(0)], found[order.index(3)]}
    for peak in (0, 3):
        sides = scatter_weights(found, found[order.index(peak)], "tew")
        assert list(sides) == [found[order.index(peak + 1)], found[order.index(peak + 2)]]


@pytest.mark.parametrize(
    ("ranges", "peaks"),
    [
        (LUTETIUM[0][3:], [1]),
        (LUTETIUM[0][:3], [1]),
        ([(126, 154), (112, 126), (154, 168)], [1]),
        ([(94, 100), (100, 126), (126, 154)], [3]),
        ([(119, 130), (130, 151), (151, 175)], [2, 3]),
        ([(101.7, 124.3), (126.5, 154.5), (187.2, 228.8)], [1, 2, 3]),
        ([(154, 188), (130, 154), (188, 205), (221, 270), (205, 221)], [1, 4]),
    ],
)
def test_a_scatter_window_may_hold_another_nuclides_line(ranges, peaks):
    assert [window.number for window in photopeaks(windows(*ranges))] == peaks


def test_the_patients_windows(patient):
    found = describe(patient / "NM/bed2_projections.dcm")["windows"]
    assert [window["number"] for window in found if window["photopeak"]] == [1, 2]


def test_a_name_marks_scatter():
    assert choose_window([energy_window(1, [], "Tc99m_SC"), energy_window(2, [], "Tc99m_EM")], None).number == 2


@pytest.mark.parametrize(
    ("ranges", "method", "side"),
    [
        ([(150, 175), (126, 148)], "dew", "below"),
        ([(187, 229), (90, 96)], "dew", "below"),
        ([(126, 154), (119, 126)], "tew", "above"),
    ],
)
def test_scatter_needs_a_neighbour_that_is_no_peak(ranges, method, side):
    found = windows(*ranges)
    with pytest.raises(InputError, match=f"scatter={method!r}.*{side}"):
        scatter_weights(found, found[0], method)


def test_describe_lists_windows_when_the_choice_is_open(tmp_path):
    path = save(nm_scan(windows=((102, 124), (187, 229))), tmp_path / "a")
    with pytest.raises(InputError, match=r"window=.*2 \(187-229 keV\)"):
        read_scan(path)
    found = describe(path)
    assert (found["window"], found["direction"], found["extent"]) == (None, "CW", 360)
    assert [window["total"] for window in found["windows"]] == [frames(8)[:4].sum(), frames(8)[4:].sum()]
    assert "window=" in found["notes"][-1]

import pytest

from sirf_hmc.errors import InputError
from sirf_hmc.io import describe, read_scan
from sirf_hmc.io.windows import choose_window, energy_window, scatter_weights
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

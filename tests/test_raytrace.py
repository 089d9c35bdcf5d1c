"""The ray tracer's conversion of paths, on paths that are worked out here."""

import importlib
from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import ROOT

SETTINGS = SimpleNamespace(
    array=[32, 16], frequency=3.5e9, subcarriers=4, bandwidth=400e6, surface=[1.0, 9, 12], facing=-90
)
WAVELENGTH = 299_792_458 / 3.5e9
TERMINAL = np.array([4.0, 2, 1.5])
IMAGES = np.array([TERMINAL, TERMINAL * [1, 1, -1], [4, 18, 1.5]])  # itself, in the ground, and in a wall behind


@pytest.fixture
def raytrace(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("raytrace")


def paths_to(raytrace, reflections, through_walls=(False, False, False)):
    offsets = IMAGES - SETTINGS.surface
    lengths = np.linalg.norm(offsets, axis=1)
    parts = (
        np.array(reflections) * WAVELENGTH / (4 * np.pi * lengths),
        lengths,
        offsets / lengths[:, None],
        through_walls,
    )
    return raytrace.Paths(*(np.array([part]) for part in parts))


def test_each_element_has_its_own_distance_and_nothing_comes_through_the_back(raytrace):
    hops = raytrace.hops_of(paths_to(raytrace, [1, -0.5j, 0.8]), SETTINGS)[0]
    for subcarrier, element in [(0, 0), (1, 31), (2, 200), (3, 511)]:
        wavelength = 299_792_458 / (3.5e9 + (subcarrier - 2) * 100e6)
        place = np.add(SETTINGS.surface, np.array([element % 32 - 15.5, 0, element // 32 - 7.5]) * WAVELENGTH / 2)
        distances = np.linalg.norm(IMAGES[:2] - place, axis=1)
        each = wavelength / (4 * np.pi * distances) * np.exp(-2j * np.pi * distances / wavelength)
        assert hops[subcarrier, element] == pytest.approx(each @ [1, -0.5j], rel=1e-5)


@pytest.mark.parametrize(
    ("reflections", "through_walls", "expected"),
    [
        ([1, 1, 1], [True, False, False], [False, False]),
        ([1, 1, 1], [True, True, False], [False, True]),
        ([0, 0, 1], [False, False, False], [True, False]),
    ],
)
def test_a_terminal_inside_a_building_is_noticed(raytrace, reflections, through_walls, expected):
    assert raytrace.doubts(paths_to(raytrace, reflections, through_walls), SETTINGS)[0].tolist() == expected

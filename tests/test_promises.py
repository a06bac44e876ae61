"""What a program that was written against a release relies on."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

from plant_bridge import Feedback

NAMES = json.loads((Path(__file__).parent / "released" / "names-1.json").read_text())


@pytest.mark.parametrize("package", NAMES)
def test_released_names_take_their_released_arguments(package):
    for name, calls in NAMES[package].items():
        found = attrgetter(name)(__import__(package))
        for positional, keywords in calls:
            signature = inspect.signature(found)
            signature.bind(*positional, **dict.fromkeys(keywords))
            assert list(signature.parameters)[: len(positional)] == positional, name


def test_feedback_gives_its_gains_and_internal_models():
    feedback = Feedback(
        K=[[[1, 2, 3]], [[4, 5]]], Pi=[[[0]], [[-1]]], Pi_hat=[[[2]], [[1]]], R=np.eye(2), offset=[0, 0]
    )
    assert [own.toarray().tolist() for own in feedback.gains()] == [[[1, 2, 0], [0, 0, 4]], [[3, 0], [0, 5]]]
    assert [own.diagonal().tolist() for own in feedback.internal_models(None)] == [[0, -1], [2, 1]]
    stepped = [own.diagonal() for own in feedback.internal_models(0.5)]
    np.testing.assert_allclose(stepped, [[1, np.exp(-0.5)], [1, 1 - np.exp(-0.5)]])


NAMES_2 = json.loads((Path(__file__).parent / "released" / "names-2.json").read_text())


@pytest.mark.parametrize("package", NAMES_2)
def test_names_of_the_second_release_take_their_arguments(package):
    for name, calls in NAMES_2[package].items():
        found = attrgetter(name)(__import__(package))
        for positional, keywords in calls:
            signature = inspect.signature(found)
            signature.bind(*positional, **dict.fromkeys(keywords))
            assert list(signature.parameters)[: len(positional)] == positional, name

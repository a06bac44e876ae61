"""What a program that was written against a release relies on."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

NAMES = json.loads((Path(__file__).parent / "released" / "names-1.json").read_text())


@pytest.mark.parametrize("package", NAMES)
def test_released_names_take_their_released_arguments(package):
    for name, calls in NAMES[package].items():
        found = attrgetter(name)(__import__(package))
        for positional, keywords in calls:
            signature = inspect.signature(found)
            signature.bind(*positional, **dict.fromkeys(keywords))
            assert list(signature.parameters)[: len(positional)] == positional, name


NAMES_2 = json.loads((Path(__file__).parent / "released" / "names-2.json").read_text())


@pytest.mark.parametrize("package", NAMES_2)
def test_names_of_the_second_release_take_their_arguments(package):
    for name, calls in NAMES_2[package].items():
        found = attrgetter(name)(__import__(package))
        for positional, keywords in calls:
            signature = inspect.signature(found)
            signature.bind(*positional, **dict.fromkeys(keywords))
            assert list(signature.parameters)[: len(positional)] == positional, name

"""Without atheris: each target takes its seeds and seeded damage to them, and findings show."""

from random import Random

import pytest

from tests.fuzz import target
from tests.fuzz.target import Target, TooSlow, all_targets, check, publishable, stretch


@pytest.fixture(autouse=True)
def _own_memory(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path))


@pytest.mark.parametrize("name", all_targets())
def test_a_parser_takes_its_seeds_and_damage_to_them(name):
    fuzzed, random = all_targets()[name], Random(1)
    seeds = list(fuzzed.seeds())
    assert seeds
    for data in seeds:
        fuzzed.take(data)
    for _ in range(100):
        data = random.choice(seeds)
        at, piece = random.randrange(len(data)), random.choice(seeds)[random.randrange(9) :][:5]
        fuzzed.take(data[:at] + piece + data[at + random.randrange(4) :])


def test_an_undeclared_error_is_a_finding():
    with pytest.raises(IndexError):
        check(Target(lambda data: data[1], list, ()), b"a")


def test_a_parser_that_does_not_end_is_a_finding(monkeypatch):
    monkeypatch.setattr(target, "CPU_SECONDS", 0.01)
    with pytest.raises(TooSlow):
        check(Target(lambda _: any(False for _ in iter(int, 1)), list, ()), b"")


def test_text_that_cannot_be_published_is_a_finding():
    with pytest.raises(UnicodeError):
        publishable("\ud800")


def test_some_inputs_are_stretched_and_none_past_its_limit():
    sizes = [len(stretch(b"%d" % n, 4096)) for n in range(5000)]
    assert 4000 < max(sizes) <= 4096
    assert sum(size > 4 for size in sizes) < 25

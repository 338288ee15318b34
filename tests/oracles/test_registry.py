"""One entry in the registry takes an oracle to the command line, YAML and the contract tests."""

import argparse

import pytest

from beam_csm import OptionError, Selector, oracles, registry
from beam_csm.cli.flags import oracle_flags
from beam_csm.events.columns import Column
from beam_csm.yaml import specs
from tests import support
from tests.oracles import test_contract


class Clipped(oracles.Score):
    """f(S) is the sum of a field, in which no event counts for more than `at_most`."""

    def __init__(self, field, *, at_most=0.5):
        super().__init__(field)
        self._at_most = at_most

    def features(self, events, problems):
        (scores,) = super().features(events, problems)
        return (Column(scores.offsets, scores.values.clip(max=self._at_most)),)


@pytest.fixture
def clipped(monkeypatch):
    setting = registry.Setting("at_most", "100% of what one event can add", "X", float)
    entry = registry.BuiltInOracle(f"{__name__}:Clipped", "no outliers", "number", (setting,))
    monkeypatch.setitem(registry.ORACLES, "clipped", entry)


def flags():
    parser = argparse.ArgumentParser(formatter_class=argparse.RawTextHelpFormatter)
    oracle_flags.add_arguments(parser)
    return parser


def from_flags(line):
    terms = flags().parse_args(line.split()).terms
    oracle_flags.check(terms)
    return oracle_flags.build(terms)


def value_of_nine(oracle):
    return Selector(1, oracle).add({"x": 9}).value


def test_a_new_entry_has_flags_help_and_errors(clipped):
    assert value_of_nine(from_flags("--oracle clipped --field x --at-most 4")) == 4
    assert "no outliers" in flags().format_help()
    assert "clipped: 100% of what one event can add" in flags().format_help()
    for line, message in {
        "--oracle clipped --field x --field y": "--oracle clipped takes one --field",
        "--oracle score --field x --at-most 4": "--at-most does not apply .* only to clipped",
        "--oracle cliped --field x": "did you mean clipped",
    }.items():
        with pytest.raises(OptionError, match=message):
            from_flags(line)


def test_a_new_entry_is_a_type_in_yaml(clipped):
    assert value_of_nine(specs.build_oracle({"type": "clipped", "fields": "x", "at_most": 4})) == 4
    with pytest.raises(OptionError, match="it has: fields, at_most"):
        specs.build_oracle({"type": "clipped", "fields": "x", "most": 4})


def test_a_new_entry_joins_the_contract_tests(clipped):
    oracle, formula = support.without_a_formula()["clipped"]
    assert formula([{"score": 9}, {"score": 0.25}]) == 0.75
    test_contract.test_values_gains_and_losses_match_the_formula(oracle, formula)


@pytest.mark.parametrize("entry", registry.ORACLES.values(), ids=registry.ORACLES)
def test_an_entry_agrees_with_its_class(entry):
    oracle, _ = support.from_registry(entry)
    assert type(oracle).__name__ in oracles.__all__
    assert entry.setting_names == specs.keyword_names(type(oracle))
    assert entry.is_coverage == oracle.is_coverage
    problems = {}
    assert oracle.features(support.rich_events(5), problems)[0].size == 5
    assert not problems


def test_every_exported_oracle_over_fields_has_an_entry():
    registered = {entry.load().__name__ for entry in registry.ORACLES.values()}
    assert set(oracles.__all__) - registered == {"Function", "Oracle", "Sum"}

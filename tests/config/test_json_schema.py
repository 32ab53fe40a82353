"""The JSON Schema, as an editor applies it: to YAML that was parsed by the usual rules."""

import json
from functools import cache
from pathlib import Path

import pytest
import yaml
from helpers import ROOT, command
from jsonschema import Draft202012Validator

import fvi_cli

TABLE = "table: {rewards: [[1], [0]], probabilities: [[[0, 1]], [[0, 1]]]"


@cache
def validator(*options):
    schema = json.loads(command("schema", *options).stdout)
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_every_file_of_the_project_is_valid():
    models = list(ROOT.glob("models/*.yaml"))
    assert models
    for path in [*ROOT.glob("configs/**/*.yaml"), *models]:
        validator().validate(yaml.safe_load(path.read_text(encoding="utf-8")))
    for path in models:
        validator("--model").validate(yaml.safe_load(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    "text",
    [
        "{model: growth, solver: {method: Policy-Iteration, tolerance: 1e-6, post_decision: 'No'}}",
        "{model: growth, solver: {post_decision: 0}, integration: {method: monte carlo, nodes: 1e2}}",
        "{model: growth, approximator: {method: multilinear, nodes: {y: 10 * 2}, spacing: LOG}}",
        "{model: growth, approximator: {nodes: null}, solver: null, parameters: null, seed: null}",
        "{model: growth, horizon: 3.0, report: {at: {y: 1/2}}}",
        "{model: toymaker, criterion: Discounted}",
        f"{{name: 2024, description: 1, discount: 1, objective: min, {TABLE}, final_states: 1}}}}",
        f"{{discount: 1, exact: null, shocks: null, {TABLE}, states: [on, off], final_states: off}}}}",
        f"{{discount: 1/2, parameters: {{n: 2}}, horizon: n, {TABLE}, order: [State, action, next]}}}}",
        "{discount: 0.5, assume: concave, states: {x: {min: 0, max: 1}}, actions: {a: {min: 0, max: 1}}, reward: a,"
        " shocks: {e: {distribution: Gaussian, mean: 0, sd: 0.01}}, transition: {x: 0.5 + e}}",
    ],
)
def test_what_loads_is_valid(text):
    Path("c.yaml").write_text(text)
    fvi_cli.load("c.yaml")
    validator().validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    "text",
    [
        *(f"{{model: growth, horizon: {bad}}}" for bad in ("-3", "0", "2.5", "'-3'", "-1e3", "true", "[1]")),
        "{model: growth, seed: -1}",
        "{model: growth, accuracy: 0}",
        "{model: growth, solver: {tolerance: -1e-6}}",
        "{model: growth, solver: {method: newton}}",
        "{model: growth, solver: {post_decision: maybe}}",
        "{model: growth, approximator: {nodes: {y: -5}}}",
        "{model: growth, approximator: {spacing: -1}}",
        "{model: growth, bounds: {confidence: 95}}",
        "{model: growth, parameters: {beta: [{a: 1}]}}",
        "{model: growth, horizn: 3}",
        "{model: growth, discount: 0.9}",
        "{horizon: 3}",
        f"{{discount: -0.5, {TABLE}}}}}",
        f"{{discount: 0.5, seed: 1, {TABLE}}}}}",
        f"{{model: {{discount: 0.5, horizon: -3, {TABLE}}}}}}}",
        f"{{discount: 0.5, taste_shocks: -1, {TABLE}}}}}",
    ],
)
def test_what_is_refused_is_invalid(text):
    Path("c.yaml").write_text(text)
    with pytest.raises(fvi_cli.InputError):
        fvi_cli.load("c.yaml")
    assert not validator().is_valid(yaml.safe_load(text))

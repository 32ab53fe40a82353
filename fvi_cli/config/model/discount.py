"""A model's discount, and its moves' duration and its taste shocks: how its periods and its choices combine."""

from collections.abc import Callable
from dataclasses import replace

from fvi_cli.config.model.schema import ModelSchema
from fvi_cli.config.model.scope import Scope
from fvi_cli.errors import InputError
from fvi_cli.formulas.ranges import Interval
from fvi_cli.formulas.tree import INFINITY, Node, apply
from fvi_cli.integration.discounts import true_recursion
from fvi_cli.model.model import Model
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.requirements import Requirement

_KEY = "model.discount"
_FIX = "use a discount of at least 0"


def with_discount(model: Model, schema: ModelSchema, scope: Scope, check: Callable[[Node], Node]) -> Model:
    """`check` raises for a formula that does not suit the model. Whether 1 may be reached is the driver's to say."""
    with scope.at(_KEY):
        formula = check(scope.scalar(schema.discount))
        if formula.names:
            return replace(model, varying_discount=formula, recursion=Recursion(1.0))
        discount = scope.fixed(formula)
        if discount < 0:
            raise InputError(f"the discount is {discount:g}", _FIX)
        return replace(model, recursion=Recursion(discount))
    return model


def with_duration(model: Model, schema: ModelSchema, scope: Scope, check: Callable[[Node], Node]) -> Model:
    if schema.duration is None:
        return model
    with scope.at("model.duration"):
        if model.duration is not None:
            raise InputError("the table has a column of durations too", "keep one of the two")
        return replace(model, duration=check(scope.scalar(schema.duration)))
    return model


def requiring_a_sound_discount(model: Model) -> Model:
    """The model, in which a discount that varies is checked at every pair that is used."""
    discount = model.varying_discount
    if not discount.names:
        return model
    is_sound = apply("le", 0, discount)
    if not discount.uses(model.shocks):  # Otherwise its range is often infinite, though no draw is.
        is_sound = apply("and", is_sound, apply("lt", discount, INFINITY))
    requirement = Requirement(is_sound, _KEY, "the discount must be a number that is not negative", _FIX)
    return replace(model, requirements=(*model.requirements, requirement))


def with_mean_discount(model: Model) -> Model:
    """The model, whose recursion now knows how large and how small the mean discount gets. It needs every formula."""
    if model.varying_discount.names:
        model = replace(model, recursion=true_recursion(model, every_period=True))
    if model.has_done_moves:  # Such a move counts as a discount of 0.
        model = replace(model, recursion=replace(model.recursion, varying=Interval(0.0, model.recursion.modulus)))
    return model


def with_taste_shocks(model: Model, schema: ModelSchema, scope: Scope) -> Model:
    if schema.taste_shocks is None:
        return model
    with scope.at("model.taste_shocks"):
        scale = scope.number(schema.taste_shocks)
        if scale < 0:
            raise InputError(f"the scale of the taste shocks is {scale:g}", "use a scale of at least 0")
        if scale and not model.choices and (model.controls or not scope.faults):
            fix = "give an action a list of values, or remove taste_shocks"
            raise InputError("taste shocks are shocks to finite actions, and the model has none", fix)
        return replace(model, taste_scale=scale)
    return model

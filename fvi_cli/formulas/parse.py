"""Text to tree, by recursive descent with Python's precedence. Vectors become tuples of scalar trees."""

import math
from collections.abc import Callable, Container, Mapping

from fvi_cli import limits
from fvi_cli.errors import InputError, suggest
from fvi_cli.formulas.tokens import Token, marked, tidy, tokens
from fvi_cli.formulas.tree import Node, apply, constant, fold

Value = Node | tuple[Node, ...]

_CONSTANTS = {"pi": constant(math.pi), "inf": constant(math.inf)}
_ARITY = {**dict.fromkeys(("exp", "log", "sqrt", "abs", "floor", "ceil", "sin", "cos"), 1), "where": 3, "crra": 2}
_REDUCTIONS = {"min": "min", "max": "max", "sum": "add", "mean": "add", "prod": "mul"}
_COMPARISONS: dict[str, Callable[[Node, Node], Node]] = {
    "<": lambda a, b: apply("lt", a, b),
    "<=": lambda a, b: apply("le", a, b),
    ">": lambda a, b: apply("lt", b, a),
    ">=": lambda a, b: apply("le", b, a),
    "==": lambda a, b: apply("eq", a, b),
    "!=": lambda a, b: apply("not", apply("eq", a, b)),
}
_OTHER_NAMES = {"ln": "write log", "pow": "write a^b"} | dict.fromkeys(("if", "ifelse"), "write where(condition, a, b)")
_BINARY = {"or": "or", "and": "and", "+": "add", "-": "sub", "*": "mul", "/": "div"}


def parse(text: str, scope: Mapping[str, Value] | None = None) -> Value:
    """The tree of a formula.

    `scope` holds each name, each label as `"label"` and as `variable=="label"`, and `next(NAME)` where that is allowed.
    """
    return _Parser(tidy(text), scope or {}).formula()


def names_in(text: str, labels: Container[str] = ()) -> set[str]:
    """The names that a formula reads, so that definitions can be put in order before they are parsed."""
    found = tokens(tidy(text))
    return {
        token.text
        for before, token, after in zip([found[-1], *found], found, found[1:])
        if token.kind == "name" and after.text != "(" and not (before.text in ("==", "!=") and token.text in labels)
    }


def parts(value: Value) -> tuple[Node, ...]:
    return value if isinstance(value, tuple) else (value,)


class _Parser:
    def __init__(self, text: str, scope: Mapping[str, Value]) -> None:
        self.text, self.scope, self.tokens = text, scope, tokens(text)
        self.position = self.depth = self.operations = 0

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    def fault(self, cause: str, fix: str, token: Token | None = None) -> InputError:
        return marked(self.text, (token or self.token).at, cause, fix)

    def take(self, *signs: str) -> Token | None:
        token = self.token
        if token.kind == "sign" and token.text in signs:
            self.position += 1
            return token
        return None

    def expect(self, sign: str) -> None:
        """Pass a closing bracket, or the end when `sign` is empty."""
        token, before = self.token, self.tokens[self.position - 1]
        if self.take(sign) or (token.kind == "end" and not sign):
            return
        if token.text == "if":
            raise self.fault("there is no 'if' in a formula", "write where(condition, a, b)")
        if token.kind in ("name", "number") or token.text == "(":
            raise self.fault("an operator is missing here", f"for a product, write {before.text} * {token.text}")
        if token.text == "," and before.kind == self.tokens[self.position + 1].kind == "number":
            after = self.tokens[self.position + 1].text
            fix = f"write {before.text}.{after} with a decimal point (several values need 'fvi sweep')"
            raise self.fault("a comma cannot stand in a number", fix)
        if sign:
            raise self.fault(f"'{sign}' is missing", "close the bracket; inside { } or [ ], quote the whole formula")
        raise self.fault(f"unexpected '{token.text}'", "remove it, or check the brackets")

    def each(self, build: Callable[..., Node], *values: Value) -> Value:
        sizes = {len(value) for value in values if isinstance(value, tuple)}
        self.operations += max(sizes, default=1)
        if len(sizes) > 1:
            raise self.fault(f"vectors of sizes {sorted(sizes)} are combined", "give them one size, or index them")
        if self.operations > limits.FORMULA_OPERATIONS:
            raise self.fault(f"the formula has over {limits.FORMULA_OPERATIONS:,} operations", "shorten it")
        if not sizes:
            return build(*values)
        return tuple(build(*(v[i] if isinstance(v, tuple) else v for v in values)) for i in range(sizes.pop()))

    def operate(self, op: str, *values: Value) -> Value:
        def build(*args: Node) -> Node:
            found = apply(op, *args)
            if op in ("pow", "exp") and math.isinf(found.value) and all(0 < abs(a.value) < math.inf for a in args):
                raise self.fault(
                    "overflow: this is too large for a number", "rescale it", self.tokens[self.position - 1]
                )
            return found

        return self.each(build, *values)

    def nested(self, rule: Callable[[], Value]) -> Value:
        self.depth += 1
        if self.depth > limits.FORMULA_DEPTH:
            raise self.fault(f"the formula nests over {limits.FORMULA_DEPTH} deep", "split it into definitions")
        value = rule()
        self.depth -= 1
        return value

    def formula(self) -> Value:
        value = self.disjunction()
        self.expect("")
        return value

    def disjunction(self) -> Value:
        value = self.conjunction()
        while self.take("or"):
            value = self.operate("or", value, self.conjunction())
        return value

    def conjunction(self) -> Value:
        value = self.comparison()
        while self.take("and"):
            value = self.operate("and", value, self.comparison())
        return value

    def comparison(self) -> Value:
        if self.take("not"):
            return self.operate("not", self.nested(self.comparison))
        left, result = self.sum(), None
        while sign := self.take(*_COMPARISONS):
            right = self.own_label(left) or self.sum()
            link = self.each(_COMPARISONS[sign.text], left, right)
            left, result = right, link if result is None else self.operate("and", result, link)
        return left if result is None else result

    def own_label(self, left: Value) -> Value | None:
        """Next to a labelled variable, one of its labels is that label even if something else has the same name."""
        label = self.scope.get(f'{left.name}=="{self.token.text}"') if isinstance(left, Node) else None
        self.position += label is not None
        return label

    def sum(self) -> Value:
        value = self.term()
        while sign := self.take("+", "-"):
            value = self.operate(_BINARY[sign.text], value, self.term())
        return value

    def term(self) -> Value:
        value = self.factor()
        while sign := self.take("*", "/"):
            value = self.operate(_BINARY[sign.text], value, self.factor())
        return value

    def factor(self) -> Value:
        if sign := self.take("+", "-"):
            value = self.nested(self.factor)
            return self.operate("neg", value) if sign.text == "-" else value
        value = self.atom()
        while bracket := self.take("["):
            value = self.element(value, self.nested(self.disjunction), bracket)
            self.expect("]")
        return self.operate("pow", value, self.nested(self.factor)) if self.take("^", "**") else value

    def element(self, vector: Value, index: Value, token: Token) -> Node:
        if not isinstance(vector, tuple):
            raise self.fault("only a vector can be indexed", "use round brackets for grouping", token)
        if not isinstance(index, Node) or not index.value.is_integer() or not 0 <= index.value < len(vector):
            raise self.fault("the index is out of range", f"use a fixed index from 0 to {len(vector) - 1}", token)
        return vector[int(index.value)]

    def atom(self) -> Value:
        token = self.token
        if self.take("("):
            value = self.nested(self.disjunction)
            self.expect(")")
            return value
        if token.kind in ("sign", "end"):
            raise self.fault("a number or a name is missing here", "complete the formula")
        self.position += 1
        if token.kind == "number":
            return constant(float(token.text))
        if token.kind == "label":
            return self.look_up(f'"{token.text[1:-1]}"', token)
        return self.call(token) if self.take("(") else self.look_up(token.text, token)

    def look_up(self, name: str, token: Token) -> Value:
        for known, key in ((self.scope, name), (self.scope, f'"{name}"'), (_CONSTANTS, name)):
            if key in known:
                return known[key]
        names = [key.strip('"') for key in self.scope if "==" not in key]
        raise self.fault(f"unknown name '{name}'", suggest(name, names) if names else "write a number", token)

    def call(self, token: Token) -> Value:
        name = token.text
        if name == "next":
            key = f"next({self.token.text})"
            if key not in self.scope:
                fix = "use next(NAME) under 'euler' only, with the name of a state, an action or a definition"
                raise self.fault(f"{key} is not known here", fix, token)
            self.position += 1
            self.expect(")")
            return self.scope[key]
        if name not in _ARITY and name not in _REDUCTIONS:
            if name in self.scope:
                raise self.fault(f"'{name}' is not a function", f"for a product, write {name} * (...)", token)
            fix = _OTHER_NAMES.get(name) or suggest(name, [*_ARITY, *_REDUCTIONS])
            raise self.fault(f"unknown function '{name}'", fix, token)
        args = [self.nested(self.disjunction)]
        while self.take(","):
            args.append(self.nested(self.disjunction))
        self.expect(")")
        if name in _REDUCTIONS:

            def reduce(*terms: Node) -> Node:
                total = fold(_REDUCTIONS[name], terms)
                return total / len(terms) if name == "mean" else total

            self.operations += sum(len(parts(arg)) for arg in args)
            return self.each(reduce, *(parts(args[0]) if len(args) == 1 else args))
        if len(args) != _ARITY[name]:
            raise self.fault(f"{name} takes {_ARITY[name]} argument(s), not {len(args)}", "check the commas", token)
        return self.operate(name, *args)

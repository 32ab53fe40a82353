"""Text to tree, by recursive descent with Python's precedence. Vectors become tuples of scalar trees.

Each rule of the grammar is a method of `_Parser`. From the loosest binding to the tightest:

    disjunction   conjunction or conjunction ...
    conjunction   comparison and comparison ...
    comparison    not comparison  |  sum < sum <= sum ...
    sum           term + term - term ...
    term          factor * factor / factor % factor ...
    factor        -factor  |  atom[disjunction]... ^ factor
    atom          number  |  name  |  "label"  |  function(disjunction, ...)  |  (disjunction)
"""

import math
from collections.abc import Callable, Container, Mapping

from fvi_cli import limits
from fvi_cli.errors import InputError, suggest
from fvi_cli.formulas.indexing import Matrix, entry_at, place_among, position_in
from fvi_cli.formulas.tokens import Token, marked, tidy, tokens
from fvi_cli.formulas.tree import Node, apply, constant, fold

Value = Node | tuple[Node, ...]
Names = Mapping[str, Value | Matrix]

PERIOD = "(period)"  # the period's variable. The brackets keep it apart from any name of the user's.

_CONSTANTS = {"pi": constant(math.pi), "inf": constant(math.inf)}
# The functions with a fixed number of arguments, and those that apply one operation over any number
_ARITY = dict.fromkeys(("exp", "log", "sqrt", "abs", "floor", "ceil", "round", "sin", "cos", "tanh", "lgamma"), 1)
_ARITY |= {"normal_cdf": 1, "mod": 2, "crra": 2, "where": 3}
_REDUCTIONS = {"min": "min", "max": "max", "sum": "add", "mean": "add", "prod": "mul"}
_COMPARISONS: dict[str, Callable[[Node, Node], Node]] = {
    "<": lambda a, b: apply("lt", a, b),
    "<=": lambda a, b: apply("le", a, b),
    ">": lambda a, b: apply("lt", b, a),
    ">=": lambda a, b: apply("le", b, a),
    "==": lambda a, b: apply("eq", a, b),
    "!=": lambda a, b: apply("not", apply("eq", a, b)),
}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "%": "mod"}
# The functions that are written with other operations
_COMPOSED: dict[str, Callable[..., Node]] = {
    "mod": lambda a, b: a - b * apply("floor", a / b),
    "round": lambda a: apply("where", apply("lt", a, 0), apply("ceil", a - 0.5), apply("floor", a + 0.5)),
    "normal_cdf": lambda a: apply("ndtr", a),
}
_FUNCTION_LIKENESS = 0.75  # Their names are short, so a looser match is mostly another function.
_ADVICE_FOR_FUNCTIONS = {
    "ln": "write log",
    "pow": "write a^b",
    **dict.fromkeys(("gammaln", "loggamma"), "write lgamma"),
    **dict.fromkeys(("Phi", "pnorm", "normcdf", "norm_cdf", "ndtr"), "write normal_cdf"),
    "gamma": "write exp(lgamma(x))",
    "factorial": "write exp(lgamma(n + 1))",
    "tan": "write sin(x) / cos(x)",
    **dict.fromkeys(("log2", "log10"), "write log(x) / log(base)"),
    "if": "write where(condition, a, b)",
    "ifelse": "write where(condition, a, b)",
}


def parse(text: str, scope: Names | None = None) -> Value:
    """The tree of a formula.

    `scope` holds each name, each label as `"label"` and as `variable=="label"`, and `next(NAME)` and PERIOD where
    they are allowed.
    """
    return _Parser(tidy(text), scope or {}).formula()


def names_in(text: str, labels: Container[str] = ()) -> set[str]:
    """The names that a formula reads, so that definitions can be put in order before they are parsed."""
    found = tokens(tidy(text))
    names = set()
    for position, token in enumerate(found):
        if token.kind != "name":
            continue
        # The end token follows the last name, and as found[-1] it also stands before the first.
        is_function = found[position + 1].text == "("
        is_label = found[position - 1].text in ("==", "!=") and token.text in labels
        if not is_function and not is_label:
            names.add(token.text)
    return names


def parts(value: Value) -> tuple[Node, ...]:
    """The coordinates of a vector, or a scalar by itself."""
    if isinstance(value, tuple):
        return value
    return (value,)


def _coordinate(value: Value, i: int) -> Node:
    """A scalar stands for each coordinate."""
    if isinstance(value, tuple):
        return value[i]
    return value


class _Parser:
    def __init__(self, text: str, scope: Names) -> None:
        self.text = text
        self.scope = scope
        self.tokens = tokens(text)
        self.position = 0
        self.depth = 0
        self.operations = 0

    # Reading tokens

    @property
    def token(self) -> Token:
        """The next token to be read."""
        return self.tokens[self.position]

    @property
    def previous(self) -> Token:
        return self.tokens[self.position - 1]

    def fault(self, cause: str, fix: str, token: Token | None = None) -> InputError:
        """An error that marks the token, or else the next one to be read."""
        return marked(self.text, (token or self.token).at, cause, fix)

    def take(self, *signs: str) -> Token | None:
        """Pass the next token and return it, if it is one of these signs."""
        token = self.token
        if token.kind == "sign" and token.text in signs:
            self.position += 1
            return token
        return None

    def expect(self, sign: str) -> None:
        """Pass a closing bracket, or the end when `sign` is empty. Anything else is refused with its likely cause."""
        token = self.token
        before = self.previous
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

    # Building trees

    def elementwise(self, build: Callable[..., Node], *values: Value) -> Value:
        """Build one tree from scalars, or one for each coordinate if any value is a vector."""
        sizes = {len(value) for value in values if isinstance(value, tuple)}
        self.operations += max(sizes, default=1)
        if len(sizes) > 1:
            raise self.fault(f"vectors of sizes {sorted(sizes)} are combined", "give them one size, or index them")
        if self.operations > limits.FORMULA_OPERATIONS:
            raise self.fault(f"the formula has over {limits.FORMULA_OPERATIONS:,} operations", "shorten it")
        if not sizes:
            return build(*values)
        coordinates = []
        for i in range(sizes.pop()):
            args = [_coordinate(value, i) for value in values]
            coordinates.append(build(*args))
        return tuple(coordinates)

    def operate(self, op: str, *values: Value) -> Value:
        """The operation, elementwise. A power of constants that overflows is refused."""

        def build(*args: Node) -> Node:
            result = _COMPOSED[op](*args) if op in _COMPOSED else apply(op, *args)
            # With 0 or infinity among the arguments, as in 0^-1, an infinite result is no overflow.
            if op in ("pow", "exp") and math.isinf(result.value) and all(0 < abs(a.value) < math.inf for a in args):
                raise self.fault("overflow: this is too large for a number", "rescale it", self.previous)
            return result

        return self.elementwise(build, *values)

    def reduce(self, name: str, args: list[Value]) -> Value:
        """A function such as sum: over the coordinates of a single argument, or elementwise over several."""

        def build(*terms: Node) -> Node:
            total = fold(_REDUCTIONS[name], terms)
            if name == "mean":
                return total / len(terms)
            return total

        self.operations += sum(len(parts(arg)) for arg in args)
        if len(args) == 1:
            return self.elementwise(build, *parts(args[0]))
        return self.elementwise(build, *args)

    # The grammar

    def nested(self, rule: Callable[[], Value]) -> Value:
        """Follow a rule one level deeper. All recursion passes here, so no formula can exhaust Python's stack."""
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
        """As in Python, a < b < c means a < b and b < c."""
        if self.take("not"):
            return self.operate("not", self.nested(self.comparison))
        left = self.sum()
        chain = None
        while sign := self.take(*_COMPARISONS):
            right = self.take_label_of(left)
            if right is None:
                right = self.sum()
            link = self.elementwise(_COMPARISONS[sign.text], left, right)
            if chain is None:
                chain = link
            else:
                chain = self.operate("and", chain, link)
            left = right
        if chain is None:
            return left
        return chain

    def take_label_of(self, left: Value) -> Value | None:
        """Next to a labelled variable, one of its labels is that label even if something else has the same name."""
        if not isinstance(left, Node):
            return None
        label = self.scope.get(f'{left.name}=="{self.token.text}"')
        if label is not None:
            self.position += 1
        assert not isinstance(label, Matrix)
        return label

    def sum(self) -> Value:
        value = self.term()
        while sign := self.take("+", "-"):
            value = self.operate(_ARITHMETIC[sign.text], value, self.term())
        return value

    def term(self) -> Value:
        value = self.factor()
        while sign := self.take("*", "/", "%"):
            self.refuse_a_percentage(sign)
            value = self.operate(_ARITHMETIC[sign.text], value, self.factor())
        return value

    def refuse_a_percentage(self, sign: Token) -> None:
        """5% + r would otherwise be read as the remainder of 5 by r."""
        before = self.tokens[self.position - 2]
        touches_a_number = before.kind == "number" and before.at + len(before.text) == sign.at
        has_operand = self.token.kind in ("name", "number") or self.token.text == "("
        if sign.text == "%" and touches_a_number and not has_operand:
            raise self.fault("'%' gives a remainder", "write 5% as 0.05", sign)

    def factor(self) -> Value:
        if self.take("+"):
            return self.nested(self.factor)
        if self.take("-"):
            return self.operate("neg", self.nested(self.factor))
        value = self.indexed()
        if self.take("^", "**"):
            return self.operate("pow", value, self.nested(self.factor))
        return value

    def indexed(self) -> Value:
        """An atom, with any indices that follow it."""
        first = self.token
        value = self.atom()
        name = self.text[first.at : self.token.at].strip()
        if isinstance(value, Matrix):
            value = self.in_matrix(value, name)
        while self.token.text == "[":
            if not isinstance(value, tuple):
                raise self.fault("only a vector can be indexed", "use round brackets for grouping")
            position = self.position_among(len(value), name)
            if position.names:
                value = entry_at(value, position)
            else:
                value = value[int(position.value)]
        return value

    def position_among(self, length: int, name: str) -> Node:
        """An index in square brackets. One that varies is checked once the model's variables are known."""
        bracket = self.take("[")
        index = self.nested(self.disjunction)
        if self.token.text == ",":
            raise self.fault("each index has brackets of its own", f"write {name}[i][j]")
        self.expect("]")
        if not isinstance(index, Node):
            raise self.fault("an index cannot be a vector", "use one of its coordinates", bracket)
        index = self.in_order_of_labels(index, bracket)
        position = position_in(name, length, index)
        if not position.names and math.isnan(position.value):
            cause = f"the index {index.value:.10g} is out of range for '{name}'"
            raise self.fault(cause, f"use a whole number from 0 to {length - 1}", bracket)
        return position

    def in_order_of_labels(self, index: Node, bracket: Token | None) -> Node:
        """A variable with labels, its next value, or one of its labels, as a place among them. Others stay."""
        if index.op not in ("var", "lookup", "const"):
            return index
        codes: dict[str, list[Value | Matrix]] = {}
        for key, code in self.scope.items():
            owner, is_label, _ = key.partition("==")
            if is_label:
                codes.setdefault(owner, []).append(code)
        if index.names:
            for owner, own in codes.items():
                if index.name == owner or self.scope.get(f"next({owner})") is index:
                    return place_among(index, [code for code in own if isinstance(code, Node)])
            return index
        is_written_as_label = self.tokens[self.position - 2].kind != "number"
        places = {own.index(index) for own in codes.values() if is_written_as_label and index in own}
        if len(places) > 1 and index.value not in places:
            raise self.fault("two variables have this label, in different places", "write a number", bracket)
        return constant(places.pop()) if len(places) == 1 else index

    def in_matrix(self, matrix: Matrix, name: str) -> Value:
        """An entry; or without the last index, a vector."""
        shape = matrix.entries.shape
        positions: list[Node] = []
        while self.token.text == "[" and len(positions) < len(shape):
            positions.append(self.position_among(shape[len(positions)], name + "[...]" * len(positions)))
        if len(positions) < len(shape) - 1:
            what = "is a matrix" if len(shape) == 2 else f"has {len(shape)} axes"
            indices = "".join(f"[{letter}]" for letter in ("ijklmn" * len(shape))[: len(shape)])
            raise self.fault(f"'{name}' {what}", f"index it, as in {name}{indices}", self.previous)
        return matrix.at(positions)

    def atom(self) -> Value | Matrix:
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
            unquoted = token.text[1:-1]
            return self.look_up(f'"{unquoted}"', token)
        if not self.take("("):
            return self.look_up(token.text, token)
        if token.text == "next":
            return self.next_period(token)
        return self.call(token)

    def look_up(self, name: str, token: Token) -> Value | Matrix:
        """A name of the model comes first, then a label written without its quotes, then a constant such as pi."""
        for key in (name, f'"{name}"'):
            if key in self.scope:
                return self.scope[key]
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name == "period" and PERIOD in self.scope:
            return self.scope[PERIOD]
        if name == "period" and self.scope:
            raise self.fault("'period' needs a horizon", "add a horizon (the number of periods) to the config", token)
        known = [key.strip('"') for key in self.scope if "==" not in key and "(" not in key]
        fix = "write a number"
        if known:
            fix = suggest(name, known)
        raise self.fault(f"unknown name '{name}'", fix, token)

    def next_period(self, token: Token) -> Value | Matrix:
        """The rest of next(NAME), after its opening bracket."""
        key = f"next({self.token.text})"
        if key not in self.scope:
            fix = "use it on an exogenous chain; or under 'euler', on any state, action or definition"
            raise self.fault(f"{key} is not known here", fix, token)
        self.position += 1
        self.expect(")")
        return self.scope[key]

    def call(self, token: Token) -> Value:
        """The rest of a call of the function `token`, after its opening bracket."""
        name = token.text
        if name not in _ARITY and name not in _REDUCTIONS:
            if name in self.scope:
                raise self.fault(f"'{name}' is not a function", f"for a product, write {name} * (...)", token)
            fix = _ADVICE_FOR_FUNCTIONS.get(name) or suggest(name, [*_ARITY, *_REDUCTIONS], _FUNCTION_LIKENESS)
            raise self.fault(f"unknown function '{name}'", fix, token)
        args = [self.nested(self.disjunction)]
        while self.take(","):
            args.append(self.nested(self.disjunction))
        self.expect(")")
        if name in _REDUCTIONS:
            return self.reduce(name, args)
        if len(args) != _ARITY[name]:
            raise self.fault(f"{name} takes {_ARITY[name]} argument(s), not {len(args)}", "check the commas", token)
        return self.operate(name, *args)

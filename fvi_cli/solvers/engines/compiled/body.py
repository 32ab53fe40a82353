"""The body of one generated function: assignments ahead of the loop over the draws, and inside it."""

from typing import NamedTuple


class Local(NamedTuple):
    """A variable of the generated code, and whether it changes from draw to draw."""

    name: str
    varies: bool = False

    def __str__(self) -> str:
        return self.name


class Body:
    """Each line goes inside the loop only if something that it reads is there. `k` counts the draws."""

    def __init__(self) -> None:
        self.before: list[str] = []
        self.inside: list[str] = []

    def do(self, statement: str, varies: bool) -> None:
        if varies:
            self.inside.append(statement)
        else:
            self.before.append(statement)

    def let(self, template: str, *args: Local, varies: bool = False) -> Local:
        """A new variable for the expression that `template.format(*args)` gives."""
        local = Local(f"t{len(self.before) + len(self.inside)}", varies or any(arg.varies for arg in args))
        self.do(f"{local} = {template.format(*args)}", local.varies)
        return local

    def function(self, name: str, *ending: str) -> str:
        """The function's source, with these lines after those that come before the loop."""
        return f"\n@exact\ndef {name}(c):\n" + "".join(f"    {line}\n" for line in (*self.before, *ending))

    def mean_function(self, name: str, result: Local, weight: Local | None, failed: Local | None = None) -> str:
        """A function for the mean of `result`, with the rule's weights times `weight`. It is NaN if a draw `failed`."""
        if not self.inside and failed:
            return self.function(name, f"return math.nan if {failed} else {result}")
        if not self.inside:
            return self.function(name, f"return {result}")
        loop = [*self.inside, "share = c.weight[k]"]
        mean = "total"
        if weight:
            # What cannot happen may be undefined, so it is skipped.
            loop += [f"share *= {weight}", "if share == 0:", "    continue", "mass = accumulate(mass, share)"]
            mean = "total / mass"
        loop.append(f"total = accumulate(total, share * {result})")
        if failed:
            loop.append(f"lost = accumulate(lost, share if {failed} else 0.0)")
        indented = [f"    {line}" for line in loop]
        ending = f"return math.nan if lost else {mean}"
        return self.function(name, "total = mass = lost = 0.0", "for k in range(c.draws):", *indented, ending)

    def soft_minimum_function(
        self, name: str, result: Local, weight: Local | None, failed: Local | None, theta: Local
    ) -> str:
        """The same for the soft minimum of `result`. That takes two passes, so the draws' results are kept."""
        if not result.varies:
            return self.mean_function(name, result, weight, failed)
        outcome = f"math.nan if {failed} else {result}" if failed else result
        loop = [*self.inside, f"c.outcomes[k] = {outcome}", f"c.chances[k] = c.weight[k] * {weight or 1}"]
        indented = [f"    {line}" for line in loop]
        ending = f"return soft_minimum(c.outcomes, c.chances, c.draws, {theta})"
        return self.function(name, "for k in range(c.draws):", *indented, ending)

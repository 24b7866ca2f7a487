"""Formulas: parsed into a postfix program of numpy operations, never executed as Python."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from ghostfem.errors import CaseError, suggest

MAX_LENGTH = 20_000
MAX_NESTING = 100


def _special(name: str) -> Callable[..., Any]:
    def call(value: Any) -> Any:
        from scipy import special

        return getattr(special, name)(value)

    return call


_ELEMENTARY = ("abs", "sign", "floor", "ceil", "sqrt", "exp", "expm1", "log", "log10", "log2", "log1p")
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# name -> (function, number of arguments; None for two or more)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _ELEMENTARY + _CIRCULAR},
    **{prefix + name: (getattr(np, "arc" + name), 1) for name in _CIRCULAR for prefix in ("a", "arc")},
    **{name: (_special(name), 1) for name in ("erf", "erfc", "j0", "j1", "y0", "y1", "i0", "i1", "k0", "k1")},
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "where": (np.where, 3),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
}
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_COMPARISONS |= {"==": np.equal, "!=": np.not_equal}
_COMPARISON, _SIGN, _POWER = 3, 6, 7
# symbol -> (precedence, function)
_BINARY: dict[str, tuple[int, Callable[..., Any]]] = {
    "or": (1, np.logical_or),
    "|": (1, np.logical_or),
    "and": (2, np.logical_and),
    "&": (2, np.logical_and),
    "+": (4, np.add),
    "-": (4, np.subtract),
    "*": (5, np.multiply),
    "/": (5, np.divide),
    "%": (5, np.mod),
    "**": (_POWER, np.power),
    "^": (_POWER, np.power),
}
RESERVED = frozenset({"x", "y", "t", "pi", "and", "or", "not"})
# What a formula may ask of the solution, beside concentrations. The brackets keep these apart from parameters.
POTENTIAL, FIELD, IONIC_STRENGTH, OVERPOTENTIAL = STATE = ("phi()", "field()", "ionic_strength()", "overpotential()")

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_CONCENTRATION = r"""c\s*\(\s*(?:'[^']*'|"[^"]*")\s*\)"""
_TOKEN = re.compile(rf"\s*({_CONCENTRATION}|{NUMBER}|[^\W\d]\w*|\*\*|[<>=!]=|\S)")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi"})
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")

Instruction = float | str | tuple[Callable[..., Any], int]


def plain_text(text: str) -> str:
    """Text with typographic signs replaced by the ASCII ones that they stand for."""
    text = re.sub("⁻?[⁰¹²³⁴-⁹]+", lambda power: f"^{power[0].translate(_SUPERSCRIPTS)} ", text)
    return text.translate(_TYPOGRAPHY).replace(" )", ")").replace("℃", "°C").strip()


def concentration_name(species: str) -> str:
    """The name under which a formula asks for c('species')."""
    return f"c('{species}')"


def as_numbers(result: Any) -> Any:
    """An array of floats, or the result itself if it is a number that carries its derivatives."""
    return result if hasattr(result, "by") else np.asarray(result, dtype=float)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Call it with a value, number or array, for each of its `names`."""

    program: tuple[Instruction, ...]

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(item for item in self.program if isinstance(item, str))

    @cached_property
    def state(self) -> frozenset[str]:
        """Those of the names that stand for the solution."""
        return frozenset(name for name in self.names if name.endswith(")"))

    def __call__(self, variables: Mapping[str, Any]) -> Any:
        return self._run(variables, lambda arguments, result: None)

    def operations(self, variables: Mapping[str, Any]) -> list[tuple[list[Any], Any]]:
        """The arguments and the result of each operation, in order. The last result is the formula's value."""
        found: list[tuple[list[Any], Any]] = []
        self._run(variables, lambda arguments, result: found.append((arguments, result)))
        return found

    def _run(self, variables: Mapping[str, Any], on_operation: Callable[[list[Any], Any], None]) -> Any:
        stack: list[Any] = []
        with np.errstate(all="ignore"):  # `where` evaluates both branches; callers check the result
            for item in self.program:
                if isinstance(item, tuple):
                    function, count = item
                    arguments = stack[-count:]
                    stack[-count:] = [as_numbers(function(*arguments))]
                    on_operation(arguments, stack[-1])
                else:
                    stack.append(variables[item] if isinstance(item, str) else item)
        return stack[0]

    def check_names(self, allowed: list[str], key: str = "") -> None:
        for name in sorted(self.names.difference(allowed)):
            if name in RESERVED:
                raise CaseError(f"this value cannot depend on '{name}'", key)
            if name in self.state:
                known = [other for other in allowed if other.startswith("c('")]
                hint = "this value cannot depend on the solution"
                if POTENTIAL in allowed:
                    hint = "there is no such species" + (f"; {suggest(name, known)}" if known else "")
                raise CaseError(f"{name} is not known here: {hint}", key)
            if f"{name}()" in allowed:
                raise CaseError(f"unknown name '{name}' in a formula; for that of the solution, write {name}()", key)
            raise CaseError(f"unknown name '{name}' in a formula; {suggest(name, [*allowed, 'pi'])}", key)


@lru_cache(maxsize=256)
def parse(text: str) -> Formula:
    """Parse a formula, or raise a CaseError that says what is wrong with it."""
    if len(text) > MAX_LENGTH:
        raise CaseError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    parser = _Parser(_TOKEN.findall(plain_text(text)))
    parser.expression(0)
    parser.expect("")
    return Formula(tuple(parser.program))


def _chain(symbols: list[str]) -> Callable[..., Any]:
    """`a < b <= c` holds where each of its links does."""
    return lambda *values: reduce(
        np.logical_and, (_COMPARISONS[symbol](values[i], values[i + 1]) for i, symbol in enumerate(symbols))
    )


class _Parser:
    """Precedence climbing, with Python's precedence except that & and | bind like `and` and `or`."""

    def __init__(self, tokens: list[str]) -> None:
        self.tokens = ["", *reversed(tokens)]
        self.program: list[Instruction] = []
        self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[-1]

    def unexpected(self) -> CaseError:
        if not self.next:
            return CaseError("the formula ends too early; is a value or a ')' missing?")
        if self.next == ",":
            return CaseError("unexpected ',' in a formula; write decimals with a point, not a decimal comma")
        hint = "formulas are arithmetic, not Python"
        if self.next[0].isalnum():
            hint = "is a '*' missing? A formula holds no units: name the quantity in [parameters]"
        return CaseError(f"unexpected {self.next[:30]!r} in a formula; {hint}")

    def expect(self, token: str) -> None:
        if self.next != token:
            raise self.unexpected()
        self.tokens.pop()

    def expression(self, lowest: int) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise CaseError(f"the formula is nested too deeply; the limit is {MAX_NESTING} levels")
        self.operand()
        while True:
            if self.next in _COMPARISONS and lowest <= _COMPARISON:
                symbols = []
                while self.next in _COMPARISONS:
                    symbols.append(self.tokens.pop())
                    self.expression(_COMPARISON + 1)
                self.program.append((_chain(symbols), len(symbols) + 1))
            elif self.next in _BINARY and lowest <= _BINARY[self.next][0]:
                precedence, function = _BINARY[self.tokens.pop()]
                self.expression(precedence if precedence == _POWER else precedence + 1)
                self.program.append((function, 2))
            else:
                break
        self.depth -= 1

    def operand(self) -> None:
        token = self.next
        if token in ("+", "-"):
            self.tokens.pop()
            self.expression(_SIGN)
            self.program.append((np.negative if token == "-" else np.positive, 1))
        elif token == "not":
            self.tokens.pop()
            self.expression(_COMPARISON)
            self.program.append((np.logical_not, 1))
        elif token == "(":
            self.tokens.pop()
            self.expression(0)
            self.expect(")")
        elif re.fullmatch(NUMBER, token):
            self.program.append(float(self.tokens.pop()))
        elif re.fullmatch(_CONCENTRATION, token):
            self.program.append(concentration_name(self.tokens.pop()[1:].strip()[1:-1].strip()[1:-1].strip()))
        elif token.isidentifier() and token not in _BINARY:
            self.tokens.pop()
            if self.next == "(":
                self.call(token.lower())
            else:
                self.program.append(np.pi if token == "pi" else token)
        else:
            raise self.unexpected()

    def call(self, name: str) -> None:
        if name == "c":
            raise CaseError("a concentration needs its species in quotes, as in c('Na+')")
        if f"{name}()" in STATE:
            self.expect("(")
            if self.next != ")":
                raise CaseError(f"{name}() takes no argument")
            self.program.append(name + "(" + self.tokens.pop())
            return
        if name not in FUNCTIONS:
            known = [*FUNCTIONS, *(other.removesuffix("()") for other in STATE)]
            raise CaseError(f"unknown function '{name}' in a formula; {suggest(name, known)}")
        function, wanted = FUNCTIONS[name]
        count = 0
        while self.next == ("," if count else "("):
            self.tokens.pop()
            self.expression(0)
            count += 1
        self.expect(")")
        if count != wanted and (wanted is not None or count < 2):
            hint = "; a decimal comma counts as a separator" if wanted and count > wanted else ""
            raise CaseError(f"{name}() takes {wanted or 'two or more'} argument(s), not {count}{hint}")
        self.program.append((function, count))

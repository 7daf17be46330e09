"""Arithmetic formulas: parsed into a tree and interpreted, never executed as code."""

import ast
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from types import ModuleType
from typing import Any, SupportsFloat

from jaxfp.errors import ModelError

MAX_LENGTH = 2000
MAX_DEPTH = 100
_LONG_CHAIN = 32  # a sum or product of more terms is halved, to keep the tree shallow

_UNARY = "exp expm1 log log1p log2 log10 sqrt cbrt abs sign sin cos tan sinh cosh tanh"
_INVERSE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# Name in a formula -> name in NumPy and jax.numpy.
FUNCTIONS = {
    **{name: name for name in _UNARY.split()},
    **{prefix + name: "arc" + name for name in _INVERSE for prefix in ("a", "arc")},
    "ln": "log",
    "min": "minimum",
    "max": "maximum",
}
_SUMS: dict[type, str] = {ast.Add: "add", ast.Sub: "sub"}
_PRODUCTS: dict[type, str] = {ast.Mult: "mul", ast.Div: "truediv"}
_SIGNS = str.maketrans("−·⋅×⁄", "-***/")
_FRACTION = re.compile(r"(?<![^\W\d])[¼-¾⅐-⅞]")  # after a letter it is part of a name, as in t½
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S)"
)

# A number, a name, or (operation, operand, ...).
Tree = float | str | tuple[Any, ...]


@dataclass(frozen=True)
class Formula:
    text: str = field(compare=False)
    tree: Tree

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The states and parameters, in order of first appearance."""
        return tuple(dict.fromkeys(name for name, _ in _names(self.tree, False)))

    @cached_property
    def inner_names(self) -> frozenset[str]:
        """Names inside a function, a divisor or an exponent, on which it is not polynomial."""
        return frozenset(name for name, inner in _names(self.tree, False) if inner)

    def places(self, state: str) -> dict[str, int]:
        """Names that stand for a value of the state, as in x - m or x / K, with their signs."""
        return {
            name: -1 if kind == "add" else 1
            for kind, *operands in subtrees(self.tree, "add", "sub", "truediv")
            for name in operands
            if state in operands and isinstance(name, str) and name != state
        }

    @cached_property
    def correlations(self) -> tuple[str, ...]:
        """The names r for which 1 - r² stands under a square root, alone or as a factor."""
        roots = [t[1] for t in subtrees(self.tree, "sqrt", "pow") if t[2:] in ((), (1 / 2,))]
        factors = [factor for root in roots for factor in _factors(root)]
        return tuple(
            r
            for r in self.names
            if any(("sub", 1.0, square) in factors for square in (("pow", r, 2.0), ("mul", r, r)))
        )

    def evaluate(self, values: Mapping[str, Any], xp: ModuleType) -> Any:
        """The value, computed with the array library `xp`."""
        return _evaluate(self.tree, values, xp)

    def substitute(self, spell: Callable[[str], str]) -> str:
        """The text with every name respelled."""
        names = self.names
        return _TOKEN.sub(lambda m: spell(m[0]) if m[0] in names else m[0], self.text)


def parse(text: str, declared: Collection[str] = ()) -> Formula:
    """`declared` names, such as a state π or a parameter σ², are not read as mathematics."""
    if len(text) > MAX_LENGTH:
        raise ModelError(
            f"The formula has {len(text)} characters and the limit is {MAX_LENGTH}. "
            "Pass a JAX function instead."
        )
    try:
        plain = re.sub(r"[\w⁺⁻]+", lambda word: _expand_unicode(word[0], declared), text)
        plain = plain.translate(_SIGNS).strip()
        source, atoms = _with_placeholders(plain, declared)
        tree = _convert(ast.parse(source, mode="eval").body, atoms)
        if _depth(tree) <= MAX_DEPTH:
            return Formula(plain, tree)
        reason = _TOO_DEEP
    except (RecursionError, MemoryError):
        reason = _TOO_DEEP
    except SyntaxError as error:
        reason = _TOO_DEEP if "nested" in error.msg else _MALFORMED
    except ModelError as error:
        reason = str(error)
    shown = text if len(text) <= 60 else text[:57] + "..."
    raise ModelError(f"Cannot read the formula {shown!r}: {reason}")


_TOO_DEEP = f"it is nested past the depth limit of {MAX_DEPTH}. Pass a JAX function instead."
_MALFORMED = (
    "it is malformed. Write plain arithmetic with matching brackets and a * in every product, "
    "as in 'a*x - b*x**3'."
)


def _expand_unicode(word: str, declared: Collection[str]) -> str:
    """Superscripts as powers and fractions as quotients, which would else pass for names."""
    if word.isascii() or word in declared:
        return word
    # Python respells the keywords of a call, so that dict(µ=1) holds a Greek mu, not a micro sign.
    spellings, parts = {_normal(name): name for name in declared}, []
    for raised, run in groupby(word, lambda c: "<super>" in unicodedata.decomposition(c)):
        part = "".join(run)
        if raised:
            parts.append(f"^{_normal(part)} " if part.isdigit() else f"^({_normal(part)})")
        else:
            part = part if part in declared else spellings.get(_normal(part), part)
            parts.append(_FRACTION.sub(lambda fraction: f"({_normal(fraction[0])})", part))
    return "".join(parts).rstrip()


def centred(name: str, centre: SupportsFloat, scale: SupportsFloat) -> str:
    """The name less the centre, which is rounded to the first digit of the scale."""
    centre = round(float(centre), -math.floor(math.log10(scale)))
    return f"({name} {'-' if centre > 0 else '+'} {abs(centre):.12g})" if centre else name


def needs_declaring(name: str) -> bool:
    """Whether a formula would read the name as mathematics."""
    return name == "π" or _expand_unicode(name, ()) != name


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def _with_placeholders(text: str, declared: Collection[str]) -> tuple[str, dict[str, float | str]]:
    """Hide names and numbers from Python's parser, so that `lambda` is a name like any other."""
    words = []
    atoms: dict[str, float | str] = {}
    for token in _TOKEN.finditer(text):
        word = "pi" if token[0] == "π" and "π" not in declared else token[0]
        if token.lastgroup == "other":
            raise ModelError(
                f"{word!r} is not plain arithmetic. Use numbers, names, + - * / ^ and brackets."
            )
        if token.lastgroup == "sign":
            words.append("**" if word == "^" else word)
            continue
        if token.lastgroup == "number" and math.isinf(float(word)):
            raise ModelError(f"{word} is too large for a number. Rescale the model.")
        words.append(f"_{len(atoms)}")
        atoms[words[-1]] = float(word) if token.lastgroup == "number" else word
    return " ".join(words), atoms


def _convert(node: ast.expr, atoms: Mapping[str, float | str]) -> Tree:
    match node:
        case ast.Name(key) if atoms[key] in FUNCTIONS:
            raise ModelError(f"{atoms[key]} is a function. Write {atoms[key]}(...).")
        case ast.Name(key):
            return math.pi if atoms[key] == "pi" else atoms[key]
        case ast.UnaryOp(ast.UAdd(), operand):
            return _convert(operand, atoms)
        case ast.UnaryOp(ast.USub(), operand):
            tree = _convert(operand, atoms)
            return -tree if isinstance(tree, float) else ("neg", tree)
        case ast.BinOp(left, ast.Pow(), right):
            return "pow", _convert(left, atoms), _convert(right, atoms)
        case ast.BinOp(_, sign) if type(sign) in _SUMS | _PRODUCTS:
            kinds = _SUMS if type(sign) in _SUMS else _PRODUCTS
            direct, inverse = kinds.values()
            terms = []
            while isinstance(node, ast.BinOp) and type(node.op) in kinds:
                terms.append((kinds[type(node.op)] == inverse, _convert(node.right, atoms)))
                node = node.left
            return _chain([(False, _convert(node, atoms)), *terms[::-1]], direct, inverse)
        case ast.Call(ast.Name(key), arguments, []):
            return _function(atoms[key], len(arguments)), *(_convert(a, atoms) for a in arguments)
    raise ModelError(_MALFORMED)


def _chain(terms: list[tuple[bool, Tree]], direct: str, inverse: str) -> Tree:
    """A sum or a product. Each term says whether it is subtracted or divides."""
    if len(terms) == 1:
        return terms[0][1]
    cut = len(terms) // 2 if len(terms) > _LONG_CHAIN else -1
    inverted = terms[cut][0]
    right = [(flag != inverted, tree) for flag, tree in terms[cut:]]
    halves = (_chain(half, direct, inverse) for half in (terms[:cut], right))
    return (inverse if inverted else direct, *halves)


def _depth(tree: Tree) -> int:
    return 1 + max(map(_depth, tree[1:])) if isinstance(tree, tuple) else 0


def _function(name: float | str, count: int) -> str:
    if not isinstance(name, str) or name not in FUNCTIONS:
        raise ModelError(
            f"{name} is not a known function. For a product write {name}*(...). "
            f"The functions are {', '.join(sorted(FUNCTIONS))}."
        )
    wanted = 2 if name in ("min", "max") else 1
    if count != wanted:
        raise ModelError(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {count}.")
    return FUNCTIONS[name]


def _names(tree: Tree, inner: bool) -> Iterator[tuple[str, bool]]:
    if isinstance(tree, str):
        yield tree, inner
    elif isinstance(tree, tuple):
        kind, *operands = tree
        for place, operand in enumerate(operands):
            plain = kind in ("add", "sub", "mul", "neg") or (kind, place) == ("truediv", 0)
            squared = kind == "pow" and operands[1] == 2.0 and isinstance(operand, str)
            yield from _names(operand, inner or not (plain or squared))


def subtrees(tree: Tree, *operations: str) -> Iterator[tuple]:
    """Those whose root is one of the operations, each before the ones within it."""
    if isinstance(tree, tuple):
        if tree[0] in operations:
            yield tree
        for operand in tree[1:]:
            yield from subtrees(operand, *operations)


def _factors(tree: Tree) -> list[Tree]:
    if isinstance(tree, tuple) and tree[0] == "mul":
        return _factors(tree[1]) + _factors(tree[2])
    return [tree]


def _evaluate(tree: Tree, values: Mapping[str, Any], xp: ModuleType) -> Any:
    if isinstance(tree, str):
        return values[tree]
    if isinstance(tree, float):
        return tree
    kind, *operands = tree
    first, *rest = (_evaluate(operand, values, xp) for operand in operands)
    first = xp.asarray(first)  # so that 1/0 is an infinity, not an exception
    if kind == "pow" and isinstance(rest[0], float) and rest[0] in range(-64, 65):
        return first ** int(rest[0])  # an integer power is smooth through negative states
    if kind == "pow" and xp.__name__ == "jax.numpy" and not isinstance(rest[0], float):
        # Of a negative number only whole powers exist, and they have no slope in the exponent.
        negative, whole = first < 0, xp.round(rest[0]) == rest[0]
        sign = xp.where(whole, 1 - 2 * (xp.round(rest[0]) % 2), xp.nan)
        return xp.where(negative, -first, first) ** rest[0] * xp.where(negative, sign, 1)
    apply = getattr(xp if kind in FUNCTIONS.values() else operator, kind)
    return apply(first, *rest)

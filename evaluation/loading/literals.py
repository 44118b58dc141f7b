"""Parsing of the values that users type on the command line, as in `--set` and `--vary`.

The text is parsed into a Python syntax tree and read with `ast.literal_eval`, so it is never
executed. A bare word is a string, except for inf, true, false and none in any letter case. Text
that cannot be read raises `InputError`.
"""

import ast
import math
from typing import Any

from ddpc_gym import InputError

_WORDS = {"inf": math.inf, "true": True, "false": False, "none": None}


class _BareWords(ast.NodeTransformer):
    """A syntax-tree pass that turns bare names into constants.

    Users can thus write `solver=osqp` and `lambda_y=inf` without quotes, which a shell would strip.
    """

    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(_WORDS.get(node.id.lower(), node.id))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Read words joined by hyphens, such as student-t, as one."""
        text = ast.unparse(node).replace(" - ", "-")
        return ast.Constant(text) if all(map(str.isidentifier, text.split("-"))) else node


def parse_values(text: str) -> list[Any]:
    """Parse comma-separated values, such as "0.1, 0.5" or "[1, 2], [3, 4]", into a list."""
    try:
        return list(_literal(ast.parse(f"[{text}]", mode="eval").body))
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read {text!r}. Give numbers, words or lists, separated by commas."
        ) from None


def parse_value(text: str) -> Any:
    """Parse a single value. Several comma-separated values are returned as a list."""
    values = parse_values(text)
    return values[0] if len(values) == 1 else values


def parse_parameters(text: str) -> dict[str, Any]:
    """Parse keyword arguments, such as "lambda_g=1e4, solver='osqp'", into a dictionary."""
    try:
        call = ast.parse(f"f({text})", mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.args:
            found = {item.arg: _literal(item.value) for item in call.keywords if item.arg}
            if len(found) == len(call.keywords):
                return found
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise InputError(
        f"Cannot read the parameters ({text}). Write each once as name=value, where a value is a "
        "number, a word or a list; nothing is evaluated."
    )


def _literal(node: ast.expr) -> Any:
    return ast.literal_eval(_BareWords().visit(node))

"""Write docs/api.md from the docstrings. Run it with `make docs`."""

import inspect
import textwrap
from pathlib import Path
from typing import Any

import jaxtucker as jt
from jaxtucker import datasets, plot
from jaxtucker.completion.candidates.base import Trial
from jaxtucker.geometry.spaces import Space
from jaxtucker.sklearn import TuckerImputer
from jaxtucker.solvers.grap import ConeSolver
from jaxtucker.solvers.tram.paper import PaperTRAM

PAGE = Path(__file__).with_name("api.md")


def signature(function: Any) -> str:
    """The parameters and their defaults, without annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare)).replace("<class 'float'>", "float")


def block(doc: str | None) -> str:
    """A docstring as Markdown: its prose as it is, and its examples and lists as they are laid out."""
    parts = (doc or "").split("\n\n")
    preformatted = (">>>", "Args:", "Attributes:", "Raises:")
    return "\n\n".join(f"```text\n{p}\n```" if p.startswith(preformatted) else p for p in parts)


def describe(name: str, item: Any) -> list[str]:
    """The section for a function or a class."""
    built = jt.Solver | jt.TuckerTensor | jt.KroneckerSum | TuckerImputer
    called = not inspect.isclass(item) or issubclass(item, built)
    lines = [f"### {name}", *([f"`{name}{signature(item)}`"] if called else []), block(inspect.getdoc(item))]
    if item is jt.Status:
        lines.append("\n".join(f"- `{status.name}`: {status.message}" for status in item))
    elif inspect.isclass(item):
        for attribute, member in vars(item).items():
            overrides = jt.Solver in item.__mro__[1:] and hasattr(jt.Solver, attribute)
            is_hidden = attribute.startswith("_") or overrides
            if not is_hidden and (inspect.isroutine(member) or isinstance(member, property)):
                shown = getattr(item, attribute)
                call = "" if isinstance(member, property) else signature(shown)
                lines += [f"- `.{attribute}{call}`", textwrap.indent(block(inspect.getdoc(shown)), "  ")]
    return lines


def page() -> str:
    """The whole reference."""
    groups = {
        "jaxtucker": {n: getattr(jt, n) for n in jt.__all__ if not inspect.ismodule(getattr(jt, n))},
        "jaxtucker.plot": {n: getattr(plot, n) for n in plot.__all__},
        "jaxtucker.datasets": {n: f for n, f in vars(datasets).items() if n.startswith("load_")},
        "jaxtucker.sklearn": {"TuckerImputer": TuckerImputer},
        "Classes that the above refer to": {c.__name__: c for c in (ConeSolver, PaperTRAM, Space, Trial)},
    }
    lines = [
        "# API reference",
        "Made from the docstrings by `make docs`. Names that are not here are internal.",
    ]
    for title, items in groups.items():
        lines.append(f"## {title}")
        for name in sorted(items, key=str.lower):
            lines += describe(name, items[name])
    return "\n\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""Write ``api.md`` from the docstrings: ``python docs/write_api.py``."""

import inspect
import re
from pathlib import Path

import softforest
import softforest.dask
import softforest.plots
import softforest.report
import softforest.study
import softforest_export
import softforest_export.mlflow

MODULES = (
    softforest,
    softforest.dask,
    softforest.plots,
    softforest.report,
    softforest.study,
    softforest_export,
    softforest_export.mlflow,
)
SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def docstring(thing):
    """Turn a numpydoc docstring into Markdown."""
    summary, *rest = SECTION.split(inspect.cleandoc(thing.__doc__).replace("``", "`"))
    parts = [summary.strip()]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title in ("Examples", "Notes"):
            parts.append(f"```text\n{body.strip()}\n```" if title == "Examples" else body.strip())
        else:
            entries = re.split(r"\n(?=\S)", body.strip())
            parts.append(f"{title}:\n\n" + "\n".join(map(entry, entries)))
    return "\n\n".join(parts)


def entry(text):
    """Turn one parameter, attribute or result into a list item."""
    head, _, description = text.partition("\n")
    name, _, kind = head.partition(" : ")
    label = f"`{name}` ({kind})" if kind else name
    return f"- {label}: {' '.join(description.split())}".removesuffix(": ")


def call(name, function):
    """Spell a call with its parameters' names."""
    names = [each for each in inspect.signature(function).parameters if each != "self"]
    return f"`{name}({', '.join(names)})`"


def methods(kind):
    """Yield the public methods and properties that are ours, not scikit-learn's."""
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        function = getattr(member, "fget", member)
        ours = str(getattr(function, "__module__", "")).startswith(("prtree", "softforest"))
        if ours and inspect.isfunction(function) and not name.startswith("_"):
            yield name, function, isinstance(member, property)


def render():
    """Return the page."""
    parts = ["# API reference", "Written from the docstrings by `python docs/write_api.py`."]
    described = {}
    for module in MODULES:
        parts += [f"## `{module.__name__}`", docstring(module).split("\n\n")[0]]
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isclass(thing):
                parts += [f"### `{name}`", docstring(thing)]
                shared = {}
                for method, function, is_property in methods(thing):
                    owner = described.setdefault(function, name)
                    if owner != name:
                        shared.setdefault(owner, []).append(f"`{method}`")
                        continue
                    title = f"`{method}`" if is_property else call(method, function)
                    parts += [f"#### {title}", docstring(function)]
                parts += [f"As in `{owner}`: {', '.join(all_)}." for owner, all_ in shared.items()]
            elif callable(thing):
                parts += [f"### {call(name, thing)}", docstring(thing)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")

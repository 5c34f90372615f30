"""From the table of options, write the tables of reference.md and the stub that editors read."""

import ast
import re
import textwrap
from collections import defaultdict
from pathlib import Path

import lenkf_dist
from lenkf_dist.errors import as_flag, spelled
from lenkf_dist.options.commands import COMMANDS, FUNCTIONS, Command, Keyword

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "lenkf_dist"
START = "<!-- `make reference` writes the rest of this page from lenkf_dist/options/__init__.py. -->\n"


def reference() -> str:
    lines = [(ROOT / "docs/reference.md").read_text("utf-8").partition(START)[0] + START.strip()]
    for name, command in (COMMANDS | FUNCTIONS).items():
        lines += [
            "",
            f"## Options of `{name}`",
            "",
            "| flag | keyword | meaning | default |",
            "|---|---|---|---|",
        ]
        lines += _rows(command, has_function=name in FUNCTIONS)
    return "\n".join(lines) + "\n"


def _rows(command: Command, *, has_function: bool) -> list[str]:
    def cell(text: str) -> str:
        return spelled(text, as_flags=False).replace("|", "\\|")

    rows = []
    for name, argument in list(command.arguments.items())[1:]:
        python, default = ("`output`", "required by the command") if name == "output" else ("", "")
        rows.append(f"| `{as_flag(name)}` | {python} | {argument.help} | {default} |")
    flagged, group = command.keywords(flags_only=True) if command.arguments else {}, None
    for name, keyword in command.keywords().items():
        if name in command.arguments:
            continue
        if keyword.option.group.__doc__ != group:
            group, page = keyword.option.group.__doc__, keyword.option.group.page
            rows.append(f"| **{f'[{group}]({page})' if page else group}** | | | |")
        flags = _flags(flagged[name]) if name in flagged else ""
        python = f"`{name}`" * has_function
        rows.append(
            f"| {cell(flags)} | {python} | {cell(keyword.meaning())} | {cell(keyword.default_words)} |"
        )
    return rows


def _flags(keyword: Keyword) -> str:
    name, metavar = keyword.option.name, keyword.option.metavar
    flags = [f"{as_flag(name)} {metavar or ''}".strip(), *[as_flag(name, False)] * keyword.may_be_on]
    return ", ".join(f"`{flag}`" for flag in flags)


def stub() -> str:
    exports = {"errors": [name for name in lenkf_dist.__all__ if name.endswith(("Error", "Warning"))]}
    exports["version"] = ["__version__"]
    sources, functions = [ast.parse((PACKAGE / "options/__init__.py").read_text("utf-8"))], []
    for name, home in lenkf_dist._HOMES.items():
        if name in FUNCTIONS:
            sources.append(ast.parse((PACKAGE / f"{home.replace('.', '/')}.py").read_text("utf-8")))
            functions.append(_function(name, sources[-1]))
        else:
            exports.setdefault(home, []).append(name)
    used = set(
        re.findall(r"\w+", " ".join(re.findall(r"(?:: |-> )[^\n]*", " ".join(head for head, _ in functions))))
    )
    imports = defaultdict(set, {f"lenkf_dist.{home}": set(names) for home, names in exports.items()})
    for node in (node for source in sources for node in ast.walk(source) if isinstance(node, ast.ImportFrom)):
        imports[node.module or ""] |= {alias.name for alias in node.names if alias.name[0].isupper()} & used
    lines = ["# Written by `make reference`, from the table of options.", "# ruff: noqa", "# fmt: off"]
    lines += [
        f"from {module} import {', '.join(sorted(names))}"
        for module, names in sorted(imports.items())
        if names
    ]
    lines += ["import xarray as xr", "", f"__all__ = {lenkf_dist.__all__}"]
    return "\n".join(lines + [f"\n{head}\n{docstring}" for head, docstring in functions]) + "\n"


def _function(name: str, source: ast.Module) -> tuple[str, str]:
    (node,) = (node for node in source.body if isinstance(node, ast.FunctionDef) and node.name == name)
    node.args.kwarg, node.args.kwonlyargs, node.args.kw_defaults = None, [], []
    parameters = [ast.unparse(node.args), "*"]
    for key, keyword in FUNCTIONS[name].keywords().items():
        if key not in (argument.arg for argument in node.args.args):
            parameters.append(f"{key}: {keyword.annotation} = {keyword.default!r}")
    # Lines break only between parameters.
    packed = textwrap.wrap(
        ", ".join(one.replace(" ", "\0") for one in parameters), 106, break_long_words=False
    )
    body = textwrap.indent("\n".join(packed).replace("\0", " "), "    ")
    docstring = textwrap.indent(f'"""{getattr(lenkf_dist, name).__doc__}\n"""', "    ")
    return f"def {name}(\n{body}\n) -> {ast.unparse(node.returns or ast.Constant(None))}:", docstring


def generated() -> dict[Path, str]:
    return {ROOT / "docs/reference.md": reference(), PACKAGE / "__init__.pyi": stub()}


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, "utf-8")

"""Which options each command and function takes, and their descriptions."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from lenkf_dist import options as table
from lenkf_dist.errors import InputError, kw, spelled
from lenkf_dist.options.declaring import Option, Options, Rule, suggestion
from lenkf_dist.options.kinds import ANY, SWITCH, WORDS

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Keyword:
    """The options of one name in a command, by the model or input that each is for."""

    uses: dict[str, Option]
    is_general: bool  # it applies to all of them

    @property
    def option(self) -> Option:
        return next(iter(self.uses.values()))

    @property
    def choices(self) -> list[str]:
        return list(dict.fromkeys(name for use in self.uses.values() for name in use.kind.choices))

    @property
    def may_be_on(self) -> bool:
        """Such a switch has a flag to turn it off."""
        return self.option.kind is SWITCH and any(use.default for use in self.uses.values())

    @property
    def default(self) -> Any:
        """For a signature: None, unless one value always holds."""
        first = self.option.default
        is_fixed = self.is_general and all(use.default == first for use in self.uses.values())
        return first if is_fixed and not isinstance(first, Rule) else None

    @property
    def annotation(self) -> str:
        annotations = (use.annotation.removesuffix(" | None") for use in self.uses.values())
        return " | ".join([*dict.fromkeys(annotations), "None"]).replace("Any | None", "Any")

    def meaning(self, *, as_flag: bool = False) -> str:
        """A flag's choices are shown beside it."""

        def words(use: Option) -> str:
            if as_flag:
                return use.help + " (repeatable)" * (use.kind.many in ("flags", "both"))
            return use.help + f" ({use.kind.wanted})" * (bool(use.kind.choices) and not use.kind.is_open)

        def condition(use: Option) -> str:
            needs = " and ".join(" or ".join(kw(k, v) for v in values) for k, values in use.needs.items())
            return needs and f"Only with {needs}"

        return ". ".join(filter(None, [self._by_use(words, self.is_general), self._by_use(condition, True)]))

    @property
    def default_words(self) -> str:
        def words(use: Option) -> str:
            if isinstance(use.default, Rule | bool):
                return use.default.words if isinstance(use.default, Rule) else "on" * use.default
            return "" if use.default is None else str(use.default).removesuffix(".0")

        return self._by_use(words, True)

    def help(self, *, as_flag: bool = False) -> str:
        default = self.default_words
        return self.meaning(as_flag=as_flag) + f". Default: {default}" * bool(default)

    def _by_use(self, words: Callable[[Option], str], is_general: bool) -> str:
        labels = defaultdict(list)
        for label, use in self.uses.items():
            labels[words(use)].append(label)
        if len(labels) == 1 and is_general:
            return next(iter(labels))
        return ". ".join(f"[{', '.join(names)}] {text}" for text, names in labels.items() if text)


@dataclass(frozen=True)
class Command:
    variants: dict[str, type[Options]]  # by the model or input that chooses between them
    arguments: dict[str, Option] = field(default_factory=dict)  # the command's own; the first is positional

    def keywords(self, *, flags_only: bool = False) -> dict[str, Keyword]:
        """In the order of the table."""
        variants, uses = self.variants, defaultdict[str, dict[str, Option]](dict)
        for label, group in variants.items():
            for name, entry in group.declared.items():
                if entry.has_flag or not (flags_only or name.startswith("_")):
                    uses[name][label] = entry
        found = [(name, Keyword(use, len(use) == len(variants))) for name, use in uses.items()]
        return dict(sorted(found, key=lambda pair: Options.groups.index(pair[1].option.group)))

    def applicable(self, label: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords that were given, if this variant has them all."""
        declared, known = self.variants[label].declared, self.keywords()
        for name in (name for name in keywords if name not in declared):
            if name not in known:
                advice = suggestion(name, [other for other in known if other in declared], kw)
                raise InputError(f"there is no setting {name!r}; {advice}")
            if keywords[name] is not None:
                owners = " and ".join(_TITLES[owner] for owner in known[name].uses)
                raise InputError(f"{kw(name)} is not a setting of {_TITLES[label]}, only of {owners}")
        return {name: value for name, value in keywords.items() if value is not None}


def _arguments(*rows: Iterable[Any]) -> dict[str, Option]:
    return {name: Option(kind, metavar, help, name=name) for name, kind, metavar, help in rows}


OWN = "own model"
_TITLES = {
    "field": "the field model",
    "lstm": "the lstm model",
    OWN: "your own model",
    "fields": f"a field, without {kw.response}",
    "tables": f"a table with {kw.response}",
}
_QUIET = "quiet", SWITCH, None, "show no progress"
_RESULT = "output", ANY, "RESULT", "a Zarr store, or NetCDF if it ends in .nc"
COMMANDS = {
    "ingest": Command(
        {"fields": table.IngestFieldOptions, "tables": table.IngestTableOptions},
        _arguments(
            ("inputs", WORDS, "INPUT", "NetCDF, Zarr, GRIB, GeoTIFF or tables; globs and URLs too"),
            ("output", ANY, "STORE.zarr", "the store to write"),
            _QUIET,
        ),
    ),
    "assimilate": Command(
        {"field": table.FieldModelOptions, "lstm": table.LstmOptions, OWN: table.OwnModelOptions},
        _arguments(
            (
                "inputs",
                WORDS,
                "INPUT",
                "files or URLs as for ingest, or an ingested store",
            ),
            ("output", ANY, "RESULT", "a Zarr store, NetCDF if it ends in .nc, or a table if in .csv"),
            _QUIET,
        ),
    ),
    "invert": Command(
        {"": table.InvertOptions},
        _arguments(
            ("table", WORDS, "TABLE", "CSV, Parquet, NetCDF or Zarr files, or an ingested store"),
            _RESULT,
            _QUIET,
        ),
    ),
    "report": Command(
        {"": table.OutputOptions},
        _arguments(
            ("result", ANY, "RESULT", "the output of assimilate or invert: Zarr or NetCDF"),
            ("output", ANY, "REPORT.html", "the page to write"),
        ),
    ),
    "run": Command(
        {"": table.JobOptions},
        _arguments(("job", ANY, "JOB.toml", "paths in it are relative to its folder"), _QUIET),
    ),
}
FUNCTIONS = {name: command for name, command in COMMANDS.items() if name != "run"}
FUNCTIONS["predict"] = Command({"": table.PredictOptions})


def with_keywords(function: Function) -> Function:
    """Show the options in place of a public function's `**keywords`, to `help` and `inspect.signature`."""
    signature = inspect.signature(function)
    *parameters, _ = signature.parameters.values()
    lines = [inspect.getdoc(function) or "", "", "Keywords (None leaves one at its default):", ""]
    for name, keyword in FUNCTIONS[function.__name__].keywords().items():
        if name not in signature.parameters:
            shown = {"default": keyword.default, "annotation": keyword.annotation}
            parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, **shown))
            lines.append(f"{name}: {spelled(keyword.help(), as_flags=False)}")
    function.__doc__ = "\n".join(lines)
    vars(function)["__signature__"] = signature.replace(parameters=parameters)
    return function

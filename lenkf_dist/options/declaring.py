"""How an option is declared, and the checked values of a group of them."""

import copy
import difflib
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from lenkf_dist.errors import InputError, kw
from lenkf_dist.options.kinds import Kind

Group = TypeVar("Group", bound="Options")


class Rule(NamedTuple):
    """A default in words. It is a function of the other options, or None for the job to choose."""

    words: str
    value: Callable[[Any], Any] = lambda options: None


@dataclass(frozen=True)
class Option:
    kind: Kind
    metavar: str | None
    help: str
    default: Any = None  # a value or a Rule
    needs: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # it applies only with these values
    stored: bool = True  # the result depends on it, so it is kept, and a resume compares it
    before: Any = ...  # its value in runs that were stored without it, if that is not the default
    rises_from: float | None = None  # it is a limit that a resume may raise, and this one if left out
    from_data: bool = False  # if it is left out, the job stores what the data gave
    has_flag: bool = True
    name: str = ""
    annotation: str = ""
    group: Any = None

    @property
    def earlier_value(self) -> Any:
        usual = None if isinstance(self.default, Rule) else self.default
        return usual if self.before is ... else self.before

    def __get__(self, options: Any, owner: type) -> Any:
        if options is None:
            return self
        return self.default.value(options) if isinstance(self.default, Rule) else self.default


def option(kind: Kind, metavar: str | None, help: str, default: Any = None, **more: Any) -> Any:
    return Option(kind, metavar, help, default, **more)


def differs(**changes: Any) -> Any:
    """An inherited option, with another default, kind or condition for this model."""
    return changes


class Options:
    """A group of options, as attributes. Its docstring is its title, and `page` its page of the manual."""

    declared: ClassVar[dict[str, Option]] = {}
    groups: ClassVar[list[type["Options"]]] = []  # all of them, in the order of the table
    page: ClassVar[str | None] = None

    def __init_subclass__(cls, *, page: str | None = None, **shared: Any) -> None:
        """`shared` holds for each option that the class declares."""
        cls.page, annotations = page, inspect.get_annotations(cls)
        cls.groups.append(cls)
        for name, entry in dict(vars(cls)).items():
            if isinstance(entry, Option):
                setattr(
                    cls, name, replace(entry, name=name, annotation=annotations[name], group=cls, **shared)
                )
            elif isinstance(entry, dict) and not name.startswith("__"):
                setattr(cls, name, replace(getattr(super(cls, cls), name), **entry))
        entries = (entry for base in cls.__mro__[::-1] for entry in vars(base).values())
        cls.declared = {entry.name: entry for entry in entries if isinstance(entry, Option)}

    def __init__(self, inherited: Mapping[str, Any] | None = None, /, **keywords: Any) -> None:
        """A keyword that is None counts as left out. `inherited` values take the place of defaults."""
        self.given = {name: value for name, value in keywords.items() if value is not None}
        vars(self).update(inherited or {})
        for name, value in self.given.items():
            setattr(self, name, self.declared[name].kind.check(kw(name), value))
        for name in self.changed:
            for other, values in self.declared[name].needs.items():
                if getattr(self, other) not in values:
                    scope = " or ".join(kw(other, value) for value in values)
                    shown = kw(name, self.given[name]) if self.given[name] is False else kw(name)
                    raise InputError(f"{shown} applies only to {scope}; leave it out")
        self.check_together()

    def check_together(self) -> None:
        """Refuse values that contradict each other."""

    @property
    def changed(self) -> list[str]:
        """The options that were given, other than at a default which never varies."""
        defaults = {name: self.declared[name].default for name in self.given}
        return [
            name
            for name, default in defaults.items()
            if not isinstance(default, str | int | float) or getattr(self, name) != default
        ]

    @property
    def stored(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name, entry in self.declared.items() if entry.stored}

    def replace(self, **values: Any) -> Self:
        """With values that a job has chosen, which are not checked."""
        other = copy.copy(self)
        vars(other).update(values)
        return other

    def only(self, group: type[Group]) -> Group:
        """Those that `group` has too, for code that should neither see the rest nor send it to workers."""
        part = group({name: getattr(self, name) for name in group.declared if name in self.declared})
        part.given = {name: value for name, value in self.given.items() if name in group.declared}
        return part


def suggestion(word: str, valid: Collection[str], shown: Callable[[str], str] = repr) -> str:
    close = difflib.get_close_matches(word.lower(), list(valid), n=1)
    if close:
        return f"did you mean {shown(close[0])}?"
    return f"use one of {', '.join(sorted(valid) if shown is repr else map(shown, sorted(valid)))}"

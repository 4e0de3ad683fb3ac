"""Validated options: of a plugin, a recipe or a shard spec."""

import reprlib
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Literal, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from omni_fm.extension.errors import InputError, unknown


class Options(BaseModel):
    """The base of every options class. Unknown keys are refused, and values cannot change."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_not_one(cls, value: object, info: ValidationInfo) -> object:
        annotation = cls.model_fields[str(info.field_name)].annotation
        kinds = (annotation, *get_args(annotation))
        if isinstance(value, bool) and bool not in kinds and (int in kinds or float in kinds):
            raise ValueError("it should be a number")
        return value


class EncoderOptions(Options):
    """The defaults are the full size. ``preset=tiny`` takes ``TINY`` for the keys not given."""

    TINY: ClassVar[Mapping[str, Any]] = {}
    FREE: ClassVar[tuple[str, ...]] = ("dropout",)  # the keys that fine-tuning may change

    preset: Literal["base", "tiny"] = "base"
    dropout: float = Field(0.0, ge=0, lt=1)

    @model_validator(mode="before")
    @classmethod
    def _fill_in_the_preset(cls, values: Any) -> Any:
        tiny = isinstance(values, Mapping) and values.get("preset") == "tiny"
        if tiny and not cls.TINY:
            raise ValueError("this encoder has no tiny preset, so leave preset out")
        return {**cls.TINY, **values} if tiny else values


def one_or_several(value: object) -> list[Any]:
    """A list may also be written as its only item, or as `a,b`."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return [] if value is None else [*value] if isinstance(value, list | tuple | set) else [value]


def _as_names(value: object) -> list[Any]:
    return [str(item) if isinstance(item, bool) else item for item in one_or_several(value)]


# A list of names, which may also be written as one name, or as `a,b`.
Names = Annotated[list[str], BeforeValidator(_as_names)]


class Choice(Options):
    """A plugin's name with that plugin's options beside it, as a recipe writes them."""

    model_config = ConfigDict(extra="allow")

    name: str

    @model_validator(mode="before")
    @classmethod
    def _accept_a_bare_name(cls, value: object) -> object:
        return {"name": value} if isinstance(value, str) else value

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


OptionsT = TypeVar("OptionsT", bound=BaseModel)


def validate(
    schema: type[OptionsT], values: Mapping[str, Any], where: str, section: str = ""
) -> OptionsT:
    """Build ``schema`` from ``values``, or raise one message about the first wrong key.

    ``where`` names the file, and ``section`` is the key under which the values stand in it.
    """
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        # A misspelt key also leaves its proper key missing, and the misspelling is the cause.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    problem = problems[0]
    prefix = f"{section}." if section else ""
    key = (prefix + ".".join(str(part) for part in problem["loc"])).rstrip(".")
    if problem["type"] == "extra_forbidden":
        value = problem["input"]
        while isinstance(value, dict) and len(value) == 1:
            ((inner, value),) = value.items()
            key += f".{inner}"
        raise InputError(f"{where}: {unknown('key', key, _keys(schema, prefix))}")
    if problem["type"] == "missing":
        raise InputError(f"{where}: {key} is missing. Add it to the file, or pass {key}=VALUE.")
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "model_type":
        reason = f"it should hold keys, as in {key}.KEY=VALUE"
    elif isinstance(problem["input"], dict):
        raise InputError(f"{where}: {key + ': ' if key else ''}{reason}.")
    raise InputError(f"{where}: {key} is {reprlib.repr(problem['input'])}, but {reason}.")


def _keys(schema: type[BaseModel], prefix: str) -> Iterator[str]:
    for name, field in schema.model_fields.items():
        sections = list(_schemas(field.annotation))
        if not sections:
            yield prefix + name
        for section in sections:
            yield from _keys(section, f"{prefix}{name}.")


def _schemas(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _schemas(argument)

"""Declare and validate options: those of a plugin, of a recipe and of a shard spec.

A recipe is the YAML file that configures a run, and a shard spec is the one that configures how
recordings are cut into windows. A set of options is a pydantic model, and ``validate`` turns
pydantic's errors into one plain message.
"""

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
    """The base class of every set of options. It is a pydantic model.

    Unknown keys, NaN and infinity are refused, and the values cannot be changed afterwards. Give
    each field a description, which ``omni-fm plugins show`` prints.

    Examples
    --------
    >>> from pydantic import Field
    >>> from omni_fm.extension import Options
    >>> class ThresholdOptions(Options):
    ...     threshold: float = Field(100.0, gt=0, description="The smallest amplitude, in µV.")
    >>> ThresholdOptions(threshold=50)
    ThresholdOptions(threshold=50.0)
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,  # a command builds the validators of only the options that it uses
    )

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_a_boolean_as_a_number(cls, value: object, info: ValidationInfo) -> object:
        """Stop pydantic from reading ``true`` as 1."""
        annotation = cls.model_fields[str(info.field_name)].annotation
        allowed_types = (annotation, *get_args(annotation))
        takes_a_number = int in allowed_types or float in allowed_types
        if isinstance(value, bool) and takes_a_number and bool not in allowed_types:
            raise ValueError("it should be a number")
        return value


class EncoderOptions(Options):
    """The base class of an encoder's options. The defaults should give the full-size encoder.

    Attributes
    ----------
    TINY : mapping of str to any
        A class variable: the values of a small encoder, for tests and for CPUs. If it is empty,
        ``preset=tiny`` is refused.
    FREE : tuple of str
        A class variable: the options that fine-tuning may change in a pretrained encoder. They
        must not change the names or shapes of its parameters.
    preset : {"base", "tiny"}
        With ``"tiny"``, the options that the user does not set take their values from ``TINY``.
    dropout : float
        The probability of dropout. The encoder decides where to apply it.

    Examples
    --------
    >>> from omni_fm.extension import EncoderOptions
    >>> class NetOptions(EncoderOptions):
    ...     TINY = {"width": 16, "layers": 2}
    ...     width: int = 512
    ...     layers: int = 12
    >>> NetOptions(preset="tiny", layers=3)
    NetOptions(preset='tiny', dropout=0.0, width=16, layers=3)
    """

    TINY: ClassVar[Mapping[str, Any]] = {}
    FREE: ClassVar[tuple[str, ...]] = ("dropout",)

    preset: Literal["base", "tiny"] = Field(
        "base",
        description="The size of the encoder: base is the full size. If the encoder has a tiny "
        "preset, tiny takes its values for the options that are not set.",
    )
    dropout: float = Field(0.0, ge=0, lt=1, description="The probability of dropout in training.")

    @model_validator(mode="before")
    @classmethod
    def _fill_in_the_preset(cls, values: Any) -> Any:
        if not isinstance(values, Mapping) or values.get("preset") != "tiny":
            return values
        if not cls.TINY:
            raise ValueError("this encoder has no tiny preset, so leave preset out")
        return {**cls.TINY, **values}


def as_list(value: object) -> list[Any]:
    """Convert an option to a list. A user may also write a single item, or the text ``a,b``."""
    if value is None:
        return []
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    if isinstance(value, list | tuple | set):
        return list(value)
    return [value]


def _as_names(value: object) -> list[Any]:
    """Keep a name such as ``true`` as text, although YAML has read it as a boolean."""
    return [str(item) if isinstance(item, bool) else item for item in as_list(value)]


# The type of an option that is a list of names. A user may also write one name, or `a,b`.
Names = Annotated[list[str], BeforeValidator(_as_names)]


class Choice(Options):
    """The section of a recipe that chooses a plugin: its name, with its options beside the name.

    An example is ``{name: epint, width: 96}``. The name alone is accepted too. The options are
    checked later, by ``registry.resolve``.
    """

    model_config = ConfigDict(extra="allow")

    name: str = Field(
        description="The name of the plugin. `omni-fm plugins show NAME` lists the options that "
        "may stand beside it."
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_a_bare_name(cls, value: object) -> object:
        return {"name": value} if isinstance(value, str) else value

    @property
    def options(self) -> dict[str, Any]:
        """The keys other than ``name``, with their values."""
        return dict(self.model_extra or {})


OptionsT = TypeVar("OptionsT", bound=BaseModel)


def validate(
    schema: type[OptionsT], values: Mapping[str, Any], where: str, section: str = ""
) -> OptionsT:
    """Build a set of options from a user's values.

    Parameters
    ----------
    schema : subclass of pydantic.BaseModel
        The class of the options.
    values : mapping of str to any
        The values, with sections as nested mappings.
    where : str
        The origin of the values, such as a file's name. A message starts with this.
    section : str
        The key under which the values stand in that file, if they are not at its top level.

    Returns
    -------
    pydantic.BaseModel
        An instance of ``schema``.

    Raises
    ------
    InputError
        With one message, about the first wrong key.
    """
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key gives two problems: an unknown key and a missing one. Report the unknown key.
    unknown_keys = [problem for problem in problems if problem["type"] == "extra_forbidden"]
    first_problem = (unknown_keys or problems)[0]
    raise InputError(f"{where}: {_describe_problem(first_problem, schema, section)}")


def _describe_problem(problem: Mapping[str, Any], schema: type[BaseModel], section: str) -> str:
    """Turn one of pydantic's errors into a sentence that names the key as the user writes it."""
    prefix = f"{section}." if section else ""
    key = (prefix + ".".join(str(part) for part in problem["loc"])).rstrip(".")
    value = problem["input"]
    if problem["type"] == "extra_forbidden":
        # Recover the whole key that the user typed: for trian.lr=1, pydantic reports only trian.
        while isinstance(value, dict) and len(value) == 1:
            inner_key = next(iter(value))
            key += f".{inner_key}"
            value = value[inner_key]
        return unknown("key", key, _dotted_keys(schema, prefix))
    if problem["type"] == "missing":
        return f"{key} is missing. Add it to the file, or pass {key}=VALUE."
    reason = problem["msg"].removeprefix("Value error, ")
    reason = reason.replace("Input should", "it should").replace("Value should", "it should")
    if problem["type"] == "model_type":
        reason = f"it should hold keys, as in {key}.KEY=VALUE"
    elif isinstance(value, dict):  # the problem is with a whole section, which is too long to quote
        return f"{key}: {reason}." if key else f"{reason}."
    return f"{key} is {reprlib.repr(value)}, but {reason}."


def _dotted_keys(schema: type[BaseModel], prefix: str) -> Iterator[str]:
    for name, field in schema.model_fields.items():
        sections = list(_schemas_in(field.annotation))
        if not sections:
            yield prefix + name
        for section in sections:
            yield from _dotted_keys(section, f"{prefix}{name}.")


def _schemas_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _schemas_in(argument)

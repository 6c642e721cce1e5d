"""A user's class as a problem, an objective or an algorithm: `{name: module:Class, key: value}`.

The other keys are its constructor's arguments, stored as the kwargs of an environment are.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from inspect import Parameter
from typing import Any, ClassVar

from pydantic import (
    ConfigDict,
    Field,
    PydanticUserError,
    TypeAdapter,
    ValidationError,
    model_serializer,
)

from rlrisk.errors import RlriskError, suggestion
from rlrisk.settings.arguments import decoded, encoded, held_references
from rlrisk.settings.environments import OwnProblemSettings, python_steps
from rlrisk.settings.fields import refusal
from rlrisk.settings.references import as_reference, resolve
from rlrisk.settings.sections import AlgorithmSection, NamedSection
from rlrisk.settings.traits import AlgorithmTraits, Defaults, Traits
from rlrisk.settings.yaml_text import typed_text

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
# The toolkit's learners and their algorithms, by name since this module must not import torch.
_LEARNERS = {
    "PPO": "ppo",
    "SAC": "sac",
    "ActorCritic": "actor-critic",
    "PerturbationLearner": "spsa",
}
_TYPES_OF_DEFAULTS: dict[type, Any] = {bool: bool, str: str, int: int | float, float: float}


class OwnSection(NamedSection):
    """Settings whose keys come from the signature of a user's class."""

    section: ClassVar[str]
    supplied: ClassVar[tuple[str, ...]] = ()
    """The constructor's first parameters, which rlrisk passes and which are not keys."""

    stored: dict[str, Any] = Field(default_factory=dict)
    """The other keys, as plain data."""
    folder: str | None = None
    """Where the class's module is looked for."""

    @model_serializer
    def _as_written(self) -> dict[str, Any]:
        return {"name": self.name} | self.stored

    def load(self) -> Any:
        """Import the user's class."""
        return resolve(self.name, f"{self.section}.name", self.folder)

    @property
    def arguments(self) -> dict[str, Any]:
        """The constructor's keyword arguments."""
        return decoded(self.stored, self.folder, self.section)

    @classmethod
    def checked(cls, given: dict[str, Any], folder: str | None) -> "OwnSection":
        """Check a section against its class's signature, and fill in the class's defaults."""
        try:
            own = cls(name=as_reference(given["name"]), folder=folder)
            keys, takes_any = own._signature()
        except RlriskError as error:
            raise refusal(str(error), "name") from None
        except ValueError as error:
            raise refusal(f"{cls.section}.name is {given['name']!r}: {error}.", "name") from None
        values = {key: value for key, value in given.items() if key != "name"}
        for key in values:
            if key not in keys and (not takes_any or key in cls.supplied):
                cure = suggestion(key, keys) if keys else f"{own.name} takes none. Remove it."
                raise refusal(f"unknown key '{cls.section}.{key}'. {cure}", key)
        for key in keys | values:
            if key in values:
                own.stored |= own._stored(key, values[key], keys.get(key))
            elif keys[key].default is Parameter.empty:
                raise refusal(f"'{cls.section}.{key}' is missing. Add it.", key)
            # A default that config.yaml cannot hold is left to the class.
            elif not any(held_references(default := encoded({key: keys[key].default}))):
                with suppress(ValidationError):  # So is one that breaks its own annotation.
                    own.stored |= own._stored(key, default[key], keys[key])
        return own

    def _signature(self) -> tuple[dict[str, Parameter], bool]:
        """The parameters that are keys, and whether it takes any other key too."""
        parameters = _parameters(self.load())
        count = len(self.supplied)
        leading = [each for each in parameters if each.kind in _POSITIONAL][:count]
        kinds = {each.kind for each in parameters}
        if len(leading) < count and Parameter.VAR_POSITIONAL not in kinds:
            raise ValueError(f"make its first parameters {', '.join(self.supplied)}")
        rest = parameters[len(leading) :]
        keys = {each.name: each for each in rest if each.kind in _NAMED and each.name != "name"}
        for each in rest:
            needed = each.default is Parameter.empty and each.kind in (*_POSITIONAL, *_NAMED)
            if needed and each.name not in keys:
                raise ValueError(f"no key can set its parameter '{each.name}'; give it a default")
        return keys, Parameter.VAR_KEYWORD in kinds

    def _stored(self, key: str, given: Any, parameter: Parameter | None) -> dict[str, Any]:
        """Check one value against its parameter's type, and return it as plain data."""
        try:
            value = decoded(encoded({key: given}), self.folder, self.section)[key]
            if parameter and value is None and parameter.default is None:
                return {key: None}
            return encoded({key: _converter(parameter)(value)})
        except RlriskError as error:
            raise refusal(str(error), key) from None
        except ValidationError as error:
            reason = error.errors()[0]["msg"].replace("Input should", "it should")
        except ValueError as error:
            reason = str(error)
        raise refusal(f"{self.section}.{key} is {str(given)[:60]!r}: {reason}.", key)


def _parameters(maker: Callable[..., Any]) -> list[Parameter]:
    try:
        signature = inspect.signature(maker, eval_str=True)
    except (NameError, AttributeError, SyntaxError, TypeError):
        # Some annotation is only for type checkers.
        signature = inspect.signature(maker)
    return list(signature.parameters.values())


def _converter(parameter: Parameter | None) -> Callable[[Any], Any]:
    """Choose the check of a value: by the annotation, or else by the type of the default."""
    kind = parameter.annotation if parameter else Any
    if parameter and (kind is Parameter.empty or isinstance(kind, str)):
        kind = _TYPES_OF_DEFAULTS.get(type(parameter.default), Any)
    if kind is Any:
        return _untyped
    # A dataclass or a model brings its own config, and takes no other.
    for config in (ConfigDict(arbitrary_types_allowed=True), None):
        with suppress(PydanticUserError):
            return TypeAdapter(kind, config=config).validate_python
    return _untyped


def _untyped(value: Any) -> Any:
    """Read numbers and truth values out of text, which is all that an override gives."""
    if type(value) is list:
        return [_untyped(item) for item in value]
    if type(value) is dict:
        return {key: _untyped(item) for key, item in value.items()}
    return typed_text(value) if type(value) is str else value


class OwnProblem(OwnSection, OwnProblemSettings):
    section = "problem"
    domain = "rlrisk.runs.own_domain:OwnDomain"

    def defaults(self, traits: Traits) -> Defaults:
        return python_steps(traits)


class OwnObjective(OwnSection):
    section = "objective"


class OwnMethod(OwnSection, AlgorithmSection):
    section = "algorithm"
    maker = "rlrisk.runs.methods:own_method"
    supplied = ("task", "sampler", "objective", "steps", "seed")
    prefers_network = True

    def load(self) -> Any:
        kind = super().load()
        for base in getattr(kind, "__mro__", ()):
            if base.__module__.startswith("rlrisk.") and base.__name__ in _LEARNERS:
                raise RlriskError(
                    f"algorithm.name: {self.name} is a learner, not a whole method. Write "
                    f'algorithm: {{name: {_LEARNERS[base.__name__]}, learner: "{self.name}"}}.'
                )
        return kind

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name, takes_any_policy=True, takes_features=True)

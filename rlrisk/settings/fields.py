"""Field types and the base of every config section."""

from decimal import Decimal, InvalidOperation
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import InitErrorDetails, PydanticCustomError


def _whole_number(value: Any) -> Any:
    """Counts may be written 1e6 or 1_000_000."""
    if isinstance(value, str):
        try:
            number = Decimal(value)
        except InvalidOperation:
            return value
        if number.is_finite() and number.adjusted() < 19 and number == number.to_integral_value():
            return int(number)
    return value


def _label(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


Whole = Annotated[int, BeforeValidator(_whole_number), Field(ge=0, lt=2**63)]
Count = Annotated[int, BeforeValidator(_whole_number), Field(ge=1, lt=2**63)]
Label = Annotated[str, BeforeValidator(_label)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


def refusal(reason: str, *keys: str) -> ValidationError:
    """Build the error with which a validator blames a key below it, in words of its own."""
    fault = PydanticCustomError("explained", "{reason}", {"reason": reason})
    details = InitErrorDetails(type=fault, loc=keys, input=None)
    return ValidationError.from_exception_data("config", [details])
